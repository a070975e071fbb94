//! What commands print. Results go to standard output, and all else to standard error.

use std::{fmt::Display, io::Write, path::Path, time::Duration};

use anyhow::Context;
use hindcast_node::api;
use hindcast_proto::basics::{
    link::Link,
    units::{self, Length},
};
use indicatif::{ProgressBar, ProgressStyle};
use jiff::tz::TimeZone;
use serde::Serialize;
use tempfile::TempDir;

use crate::{client::Client, options::Global};

/// Prints a result as JSON or as text. A reader that has gone away is no error.
pub(crate) fn result(global: &Global, value: &impl Serialize, text: impl Display) {
    let text = if global.json {
        serde_json::to_string_pretty(value).unwrap_or_default()
    } else {
        text.to_string()
    };
    let _ = writeln!(std::io::stdout(), "{}", text.trim_end());
}

pub(crate) fn note(text: impl Display) {
    if crate::log::is_json() {
        return tracing::info!("{text}");
    }
    let _ = writeln!(std::io::stderr(), "{text}");
}

pub(crate) fn warn(warnings: impl IntoIterator<Item = impl Display>) {
    warnings.into_iter().for_each(|warning| note(format_args!("warning: {warning}")));
}

/// Writes a file that takes its place only once it is whole, or with `-` standard output.
pub(crate) fn write(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    let write = || {
        if path == Path::new("-") {
            return std::io::stdout().write_all(bytes);
        }
        if path.symlink_metadata().is_ok_and(|it| !it.is_file()) {
            return std::fs::write(path, bytes);
        }
        let path = std::path::absolute(path)?;
        let folder = draft_folder(&path)?;
        let mut draft = std::fs::File::create(folder.path().join("draft"))?;
        draft.write_all(bytes).and_then(|()| draft.sync_all())?;
        std::fs::rename(folder.path().join("draft"), path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// A hidden folder beside an absolute path, from which a finished draft can be renamed onto it.
/// An error keeps only its kind, as the folder's random name means nothing to the user.
pub(crate) fn draft_folder(path: &Path) -> std::io::Result<TempDir> {
    let parent = path.parent().unwrap_or(path);
    let folder = tempfile::Builder::new().prefix(".hindcast-").tempdir_in(parent);
    folder.map_err(|error| error.kind().into())
}

/// Waits for something that can take long, with a sign of life on a terminal.
pub(crate) async fn waiting<T>(message: &'static str, work: impl Future<Output = T>) -> T {
    let spinner = ProgressBar::new_spinner()
        .with_message(message)
        .with_finish(indicatif::ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(200));
    work.await
}

pub(crate) fn time(time_ms: u64) -> String {
    units::spell(time_ms, &TimeZone::system())
}

pub(crate) fn stretch(start_ms: u64, end_ms: u64) -> String {
    format!("{} to {} ({})", time(start_ms), time(end_ms), Length(end_ms.saturating_sub(start_ms)))
}

/// What a channel has recorded.
pub(crate) fn recorded(channel: &api::Channel) -> String {
    channel
        .oldest_ms
        .zip(channel.newest_ms)
        .map_or("nothing".into(), |(oldest, newest)| stretch(oldest, newest))
}

/// A subject's links, each after what it allows. `keeps` is the word for recording that subject.
pub(crate) fn links(link: &str, watch_link: Option<&str>, keeps: &str) -> String {
    let has_secret = link.parse::<Link>().is_ok_and(|it| it.secret.is_some());
    let first = match watch_link == Some(link) {
        true => String::new(),
        false if has_secret => format!("  Link to {keeps} and watch:\n    {link}\n"),
        false => format!("  Link for nodes that are let in already:\n    {link}\n"),
    };
    first
        + &watch_link.map(|link| format!("  Link only to watch:\n    {link}\n")).unwrap_or_default()
}

/// Who can watch something.
pub(crate) fn audience(is_closed: bool) -> &'static str {
    if is_closed {
        "Only those with a link can watch it"
    } else {
        "It is public: anybody who reaches a member can watch it"
    }
}

/// What was chosen for a channel, how to watch it through a node, and how to record it elsewhere.
pub(crate) async fn directions(channel: &api::Channel, client: &Client) -> String {
    let is_closed = channel.access == "closed";
    let (http, (query, hint)) = (&client.endpoint.url, token_hint(client, is_closed).await);
    let next = match channel.watch_link.as_ref() == Some(&channel.link) {
        true => "On other machines, run `hindcast watch LINK`.",
        false => {
            "On other machines, run `hindcast join LINK` to record it too, or `hindcast watch LINK`."
        }
    };
    format!(
        "  Video is kept for {}. {}.\n  Watch: {http}/{query}\n  HLS:   {}{query}\n{}{hint}{next}",
        Length(channel.window_ms),
        audience(is_closed),
        play_url(channel, http),
        links(&channel.link, channel.watch_link.as_deref(), "record")
    )
}

/// What a URL needs after it, and a line about that. The token is left out, as output may be logged.
pub(crate) async fn token_hint(client: &Client, is_closed: bool) -> (&'static str, &'static str) {
    match client.viewing_token(is_closed).await {
        Some(_) => ("?token=TOKEN", "`hindcast token` prints the TOKEN.\n"),
        None => ("", ""),
    }
}

pub(crate) fn play_url(channel: &api::Channel, http: &str) -> String {
    let is_plain = channel.name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    let file = if channel.window_ms > hindcast_proto::basics::limits::SHORT_WINDOW_MS {
        "live"
    } else {
        "index"
    };
    format!("{http}/channels/{}/{file}.m3u8", if is_plain { &channel.name } else { &channel.id })
}

/// A progress bar, which shows only on a terminal. `tail` is the template after the bar.
pub(crate) fn bar(label: &str, total: u64, tail: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{prefix}} {{wide_bar}} {tail}"));
    let bar =
        ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    bar.with_prefix(label.to_string()).with_finish(indicatif::ProgressFinish::AndClear)
}

pub(crate) const BYTES: &str = "{decimal_bytes} of {decimal_total_bytes}, {eta} left";

/// Says what an answer does not speak for, unless that is nothing.
pub(crate) fn uncovered(all: &[api::Uncovered]) -> Option<String> {
    let names = all.iter().map(|it| match &it.recording {
        Some(title) => format!("the recording \"{title}\" of `{}`", it.channel),
        None => format!("`{}` from {}", it.channel, stretch(it.start_ms, it.end_ms)),
    });
    (!all.is_empty()).then(|| {
        format!(
            "no node within reach has logged this yet, so it is left out: {}",
            hindcast_proto::basics::text::some_of(names)
        )
    })
}

/// Rows in columns under their headings.
pub(crate) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<[String; N]> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|it| it[at].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("  {cell:width$}")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}
