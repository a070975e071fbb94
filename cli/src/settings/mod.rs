//! A node's settings. Flags outrank the environment, which outranks the configuration file.

mod file;
mod options;
mod table;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::{CommandFactory, Parser};
use hindcast_node::{Config, Declared, api};
use hindcast_proto::basics::link::{self, Link};
pub(crate) use options::{NodeOptions, disk, peer, peer_id};
use toml::{Table, Value};

use self::{file::Lines, table::Fault};
use crate::{
    Exit, log,
    options::{
        ChannelOptions, FeedOptions, Global, ListOptions, locate, read_grant, read_text, source_in,
    },
};

const PUBLISH: &str = "publish";
const LINEUP: &str = "lineup";

/// The keys of the file, but for its `[[publish]]` and `[[lineup]]` tables.
#[derive(Parser, Default)]
struct Keys {
    #[command(flatten)]
    node: NodeOptions,
    #[arg(long)]
    name: Option<String>,
    #[arg(long)]
    data: Option<PathBuf>,
    #[arg(long, value_parser = log::level)]
    log: Option<String>,
    #[arg(long, ignore_case = true)]
    log_format: Option<log::Format>,
    #[arg(long)]
    grant: Vec<PathBuf>,
    #[arg(long, value_parser = channel)]
    join: Vec<String>,
    #[arg(long, value_parser = channel)]
    view: Vec<String>,
}

#[derive(Parser)]
struct Publication {
    #[command(flatten)]
    feed: FeedOptions,
    #[command(flatten)]
    channel: ChannelOptions,
}

#[derive(Parser)]
struct List {
    #[arg(long, required = true)]
    from: Vec<String>,
    #[command(flatten)]
    options: ListOptions,
}

/// What the file or the environment says.
#[derive(Default)]
struct Layer {
    keys: Keys,
    publish: Vec<Publication>,
    lists: Vec<List>,
    /// What relative paths start from.
    folder: PathBuf,
    /// The file has nothing in it, not even a comment, as a failed copy leaves one.
    is_blank: bool,
}

pub(crate) struct Settings {
    pub config: Config,
    pub log: log::Choice,
    /// What is allowed, but looks like a mistake.
    pub warnings: Vec<String>,
}

impl Global {
    /// The data folder, if the user has named one.
    pub(crate) fn named_data(&self) -> Result<Option<PathBuf>> {
        match (&self.data, &self.config) {
            (None, Some(path)) => data_in(path),
            (data, _) => Ok(data.clone()),
        }
    }

    pub(crate) fn data(&self) -> Result<PathBuf> {
        let usual =
            || Some(directories::ProjectDirs::from("", "", "hindcast")?.data_local_dir().into());
        self.named_data()?
            .or_else(usual)
            .context("there is no home folder to keep data in; name a folder with --data")
    }
}

pub(crate) fn channel(text: &str) -> Result<String, link::ParseError> {
    if Link::is_meant(text) {
        text.parse::<Link>()?;
    }
    Ok(text.into())
}

/// Takes the tables of one name out of a file's, and reads each. `what` is what one of them declares.
fn sections<T: Parser>(
    table: &mut Table,
    (name, what): (&'static str, &str),
    lines: &Lines,
    spelled: &str,
) -> Result<Vec<T>> {
    let written: Vec<String> = table.keys().filter(|it| table::fold(it) == name).cloned().collect();
    let mut tables = Vec::new();
    for key in written {
        match table.remove(&key) {
            Some(Value::Array(more)) if more.iter().all(Value::is_table) => tables.extend(more),
            _ => bail!(
                "{}{spelled} is a list of tables; in a file, start each with [[{name}]]",
                lines.at(None, &key)
            ),
        }
    }
    let read = |(number, table): (usize, &Table)| {
        let at = |key: &str| lines.at(Some((name, number)), key);
        let is_general = |key: &&String| {
            let has = |command: clap::Command| {
                command.get_arguments().any(|arg| table::key(arg) == table::fold(key))
            };
            has(Keys::command()) && !has(T::command())
        };
        if let Some(key) = table.keys().find(is_general) {
            bail!("{}`{key}` is no key of a {what}; move it above the first [[{name}]]", at(key));
        }
        table::parse(table, &[], |key| format!("`{key}`"))
            .map_err(|Fault(key, why)| anyhow!("{}{what} {number} of {spelled}: {why}", at(&key)))
    };
    (1..).zip(tables.iter().filter_map(Value::as_table)).map(read).collect()
}

impl Layer {
    fn of_table(
        mut table: Table,
        lines: &Lines,
        folder: &Path,
        spell: impl Fn(&str) -> String,
    ) -> Result<Self> {
        let publish: Vec<Publication> =
            sections(&mut table, (PUBLISH, "channel"), lines, &spell(PUBLISH))?;
        let lists = sections(&mut table, (LINEUP, "line-up"), lines, &spell(LINEUP))?;
        let is_shut = |(key, value): &(&String, &Value)| {
            table::fold(key) == "allow_peer" && value.as_array().is_some_and(Vec::is_empty)
        };
        if let Some((key, _)) = table.iter().find(is_shut) {
            bail!(
                "{}{} is empty; name a peer, or take it out to let every peer in",
                lines.at(None, key),
                spell(key)
            );
        }
        for (number, one) in (1..).zip(&publish) {
            let place = format!(
                "{}channel {number} of {}",
                lines.at(Some((PUBLISH, number)), ""),
                spell(PUBLISH)
            );
            if one.feed.from.iter().any(|it| it == "-") {
                bail!("{place}: `from` must be a URL or a file");
            } else if publish[..number - 1].iter().any(|it| it.channel.name == one.channel.name) {
                bail!(
                    "{place}: `{}` has a table already; each needs a name of its own",
                    one.channel.name
                );
            }
        }
        let keys = table::parse(&table, &[PUBLISH, LINEUP], spell)
            .map_err(|Fault(key, why)| anyhow!("{}{why}", lines.at(None, &key)))?;
        Ok(Self { keys, publish, lists, folder: folder.into(), is_blank: false })
    }

    fn of_file(path: &Path) -> Result<Self> {
        let text = read_text(path, "configuration")?;
        if text.trim_matches(|c: char| c == '\0' || c.is_whitespace()).is_empty() {
            return Ok(Self { is_blank: true, ..Self::default() });
        }
        let read = || {
            let (table, lines) = file::parse(&text)?;
            let folder = std::path::absolute(path)?;
            Self::of_table(table, &lines, folder.parent().unwrap_or(path), |key| format!("`{key}`"))
        };
        read().map_err(|error| Exit::Usage(format!("{}: {error:#}", path.display())).into())
    }

    /// A list is written as in TOML, or with spaces between its values.
    fn of_environment(variable: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let name = |key: &str| format!("HINDCAST_{}", key.to_uppercase());
        let command = Keys::command();
        let keys = command.get_arguments().map(|arg| (table::key(arg), table::is_list(arg)));
        let entry = |(key, is_list): (String, bool)| {
            let text = variable(&name(&key)).filter(|text| !text.trim().is_empty())?;
            let value = match text.trim().parse::<Value>() {
                _ if !is_list => text.into(),
                Ok(list @ Value::Array(_)) => list,
                // A phrase has spaces of its own.
                _ if key == "alert" => vec![text].into(),
                _ => text.split_whitespace().collect::<Vec<_>>().into(),
            };
            Some((key, value))
        };
        let table =
            keys.chain([PUBLISH, LINEUP].map(|it| (it.into(), true))).filter_map(entry).collect();
        Self::of_table(table, &Lines::default(), Path::new(""), name)
            .map_err(|error| Exit::Usage(format!("{error:#}")).into())
    }

    fn apply(self, settings: &mut Settings) -> Result<()> {
        let (Self { mut keys, publish, lists, folder, .. }, Settings { config, log, .. }) =
            (self, settings);
        for path in [
            &mut keys.node.tls_cert,
            &mut keys.node.tls_key,
            &mut keys.node.library,
            &mut keys.node.data_mark,
        ]
        .into_iter()
        .flatten()
        .chain(keys.node.disk.iter_mut().map(|it| &mut it.path))
        {
            *path = locate(&folder, path);
        }
        keys.node.apply(config);
        config.name = keys.name.filter(|it| !it.is_empty()).or(config.name.take());
        (log.level, log.format) =
            (keys.log.or(log.level.take()), keys.log_format.unwrap_or(log.format));
        if !keys.grant.is_empty() {
            config.grants = keys
                .grant
                .iter()
                .map(|path| read_grant(&locate(&folder, path)))
                .collect::<Result<_>>()?;
        }
        for (no_record, channels) in
            [(false, keys.join), (true, keys.view)].into_iter().filter(|it| !it.1.is_empty())
        {
            let join = &mut config.declared.get_or_insert_default().join;
            join.retain(|it| it.no_record != no_record);
            for channel in channels {
                let mut request = api::Join::default();
                (request.channel, request.no_record) = (channel, no_record);
                join.push(request);
            }
        }
        let request = |Publication { feed, channel }| {
            let mut request = channel.request(&folder)?;
            feed.add_to(&mut request, |it| source_in(&folder, it, "`from`"))?;
            anyhow::Ok(request)
        };
        if !publish.is_empty() {
            config.declared.get_or_insert_default().publish =
                publish.into_iter().map(request).collect::<Result<_>>()?;
        }
        if !lists.is_empty() {
            config.declared.get_or_insert_default().lineups = lists
                .iter()
                .map(|it| it.options.request(&it.from, &folder))
                .collect::<Result<_>>()?;
        }
        Ok(())
    }
}

/// Warns of variables that look like settings and are none. They are no error, as container
/// platforms make up such names.
pub(crate) fn stray_variables() -> Vec<String> {
    let others = [PUBLISH, LINEUP, "config", "node", "token"].map(String::from);
    let known: Vec<String> =
        Keys::command().get_arguments().map(table::key).chain(others).collect();
    let names = std::env::vars_os()
        .filter_map(|(name, _)| Some(name.to_str()?.strip_prefix("HINDCAST_")?.to_lowercase()));
    let warning = |name: String| {
        let nearest = table::nearest(&name, known.iter().cloned());
        format!(
            "HINDCAST_{} is no setting, and is left out; the nearest is HINDCAST_{}",
            name.to_uppercase(),
            nearest.to_uppercase()
        )
    };
    names.filter(|name| !known.contains(name)).map(warning).collect()
}

/// The data folder that a configuration file names.
pub(crate) fn data_in(path: &Path) -> Result<Option<PathBuf>> {
    let Layer { keys, folder, .. } = Layer::of_file(path)?;
    Ok(keys.data.map(|data| locate(&folder, &data)))
}

pub(crate) fn load(global: &Global, flags: &NodeOptions) -> Result<Settings> {
    let mut settings = Settings {
        config: Config::new(global.data()?),
        log: log::Choice::default(),
        warnings: Vec::new(),
    };
    if let Some(path) = &global.config {
        let file = Layer::of_file(path)?;
        match file.is_blank {
            true => settings
                .warnings
                .push(format!("{} is empty, so no channel is given up", path.display())),
            false => settings.config.declared = Some(Declared::default()),
        }
        file.apply(&mut settings)?;
    }
    Layer::of_environment(|name| std::env::var(name).ok())?.apply(&mut settings)?;
    flags.apply(&mut settings.config);
    let Config { s3, s3_after, data, .. } = &settings.config;
    if s3.is_none() && *s3_after != Config::new(data.clone()).s3_after {
        bail!(Exit::Usage("--s3-after needs --s3, which names the bucket".into()));
    }
    if settings.config.webhooks.urls.is_empty() && !settings.config.webhooks.alerts.is_empty() {
        bail!(Exit::Usage("--alert needs --webhook, which names where to post it".into()));
    }
    settings.log = settings.log.under(global);
    for path in &global.grant {
        settings.config.grants.push(read_grant(path)?);
    }
    Ok(settings)
}
