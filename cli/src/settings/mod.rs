//! A node's settings. Flags outrank the environment, which outranks the configuration file.

mod options;
mod table;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::{CommandFactory, Parser};
use hindcast_node::{Config, Declared, api};
use hindcast_proto::link::{self, Link};
pub(crate) use options::{NodeOptions, peer, peer_id};
use toml::{Table, Value};

use crate::{
    Exit, log,
    options::{ChannelOptions, Global, is_mistyped_url, is_path, read_grant, read_text, source},
};

const PUBLISH: &str = "publish";

/// The keys of the file, but for its `[[publish]]` tables.
#[derive(Parser, Default)]
struct Keys {
    #[command(flatten)]
    node: NodeOptions,
    #[arg(long)]
    data: Option<PathBuf>,
    #[arg(long, value_parser = log::level)]
    log: Option<String>,
    #[arg(long)]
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
    #[arg(long)]
    from: String,
    #[command(flatten)]
    channel: ChannelOptions,
}

/// What the file or the environment says.
#[derive(Default)]
struct Layer {
    keys: Keys,
    publish: Vec<Publication>,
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

impl Layer {
    fn of_table(mut table: Table, folder: &Path, spell: impl Fn(&str) -> String) -> Result<Self> {
        let tables = match table.remove(PUBLISH) {
            Some(Value::Array(tables)) if tables.iter().all(Value::is_table) => tables,
            Some(_) => bail!(
                "{} is a list of tables; in a file, start each with [[publish]]",
                spell(PUBLISH)
            ),
            None => Vec::new(),
        };
        if table.get("allow_peer").and_then(Value::as_array).is_some_and(Vec::is_empty) {
            bail!(
                "{} is empty; name a peer, or take it out to let every peer in",
                spell("allow_peer")
            );
        }
        let mut publish: Vec<Publication> = Vec::new();
        for (number, table) in (1..).zip(tables.iter().filter_map(Value::as_table)) {
            let is_general = |name: &&String| {
                Keys::command().get_arguments().any(|arg| table::key(arg) == **name)
            };
            if let Some(name) = table.keys().find(is_general) {
                bail!("`{name}` is no key of a channel; move it above the first [[publish]]");
            }
            let place = || format!("channel {number} of {}", spell(PUBLISH));
            let one: Publication =
                table::parse(table, &[], |key| format!("`{key}`")).with_context(place)?;
            if one.from == "-" {
                bail!("{}: `from` must be a URL or a file", place());
            } else if publish.iter().any(|it| it.channel.name == one.channel.name) {
                bail!(
                    "{}: `{}` has a table already; each needs a name of its own",
                    place(),
                    one.channel.name
                );
            }
            publish.push(one);
        }
        Ok(Self {
            keys: table::parse(&table, &[PUBLISH], spell)?,
            publish,
            folder: folder.into(),
            is_blank: false,
        })
    }

    fn of_file(path: &Path) -> Result<Self> {
        let text = read_text(path, "configuration")?;
        if text.trim_matches(|c: char| c == '\0' || c.is_whitespace()).is_empty() {
            return Ok(Self { is_blank: true, ..Self::default() });
        }
        let read = || {
            anyhow::ensure!(!is_garbled(&text), "it is not UTF-8 or UTF-16; save it as UTF-8");
            // The parser's own message quotes the line, which may hold a password.
            let table = text.parse::<Table>().map_err(|error| {
                let line = text
                    .bytes()
                    .take(error.span().map_or(0, |it| it.start))
                    .filter(|it| *it == b'\n')
                    .count();
                let has_backslash = text.lines().nth(line).is_some_and(|it| it.contains('\\'));
                let hint = if has_backslash {
                    "; put a path with backslashes in 'single quotes'"
                } else {
                    ""
                };
                anyhow!("line {}: {}{hint}", line + 1, error.message())
            })?;
            Self::of_table(table, std::path::absolute(path)?.parent().unwrap_or(path), |key| {
                format!("`{key}`")
            })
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
                _ => text.split_whitespace().collect::<Vec<_>>().into(),
            };
            Some((key, value))
        };
        let table = keys.chain([(PUBLISH.into(), true)]).filter_map(entry).collect();
        Self::of_table(table, Path::new(""), name)
            .map_err(|error| Exit::Usage(format!("{error:#}")).into())
    }

    fn apply(self, settings: &mut Settings) -> Result<()> {
        let (Self { mut keys, publish, folder, .. }, Settings { config, log, warnings }) =
            (self, settings);
        let slip = |it: &Publication| {
            Some(format!("`{}`: {}", it.channel.name, it.channel.slip("window =")?))
        };
        warnings.extend(publish.iter().filter_map(slip));
        for path in [&mut keys.node.tls_cert, &mut keys.node.tls_key].into_iter().flatten() {
            *path = folder.join(&path);
        }
        keys.node.apply(config);
        (log.level, log.format) =
            (keys.log.or(log.level.take()), keys.log_format.unwrap_or(log.format));
        if !keys.grant.is_empty() {
            config.grants = keys
                .grant
                .iter()
                .map(|path| read_grant(&folder.join(path)))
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
        let request = |Publication { from, mut channel }| {
            channel.key = channel.key.map(|path| folder.join(path));
            let from = if is_path(&from) && !is_mistyped_url(&from, &folder) {
                folder.join(from).display().to_string()
            } else {
                from
            };
            let mut request = channel.request()?;
            request.source = Some(source(&from)?);
            anyhow::Ok(request)
        };
        if !publish.is_empty() {
            config.declared.get_or_insert_default().publish =
                publish.into_iter().map(request).collect::<Result<_>>()?;
        }
        Ok(())
    }
}

/// Whether bytes could not be decoded, other than in comments.
fn is_garbled(text: &str) -> bool {
    text.lines()
        .any(|line| line.split('#').next().unwrap_or(line).contains(char::REPLACEMENT_CHARACTER))
}

/// Warns of variables that look like settings and are none. They are no error, as container
/// platforms make up such names.
pub(crate) fn stray_variables() -> Vec<String> {
    let others = [PUBLISH, "config", "node", "token"].map(String::from);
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
    Ok(keys.data.map(|data| folder.join(data)))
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
    settings.log = settings.log.under(global);
    for path in &global.grant {
        settings.config.grants.push(read_grant(path)?);
    }
    Ok(settings)
}
