//! The paths that users write, and the small files at them.

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::builder::{PathBufValueParser, TypedValueParser};
use hindcast_proto::{
    basics::{text, units},
    records::access::GrantFile,
};

/// No key, grant or configuration is anywhere near this long.
pub(crate) const TEXT_FILE_BYTES: u64 = 4 << 20;

/// A path as it was meant: from `folder`, with no spaces around it, and with `~` for the home folder.
/// One that exists just as it is written stays so.
pub(crate) fn locate(folder: &Path, path: &Path) -> PathBuf {
    let written = folder.join(path);
    if written.symlink_metadata().is_ok() {
        return written;
    }
    let path = path.to_str().map_or(path, |it| Path::new(it.trim()));
    let at_home =
        path.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    at_home.unwrap_or_else(|| folder.join(path))
}

/// No shell has expanded the `~` of `--data=~/tv`, or that in a service's environment.
pub(super) fn path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().map(|it| locate(Path::new(""), &it))
}

/// Whether a path that leads nowhere looks like a URL with a slip in its scheme, or with none.
fn is_mistyped_url(text: &str, within: &Path) -> bool {
    let (first, rest) = text.split_once(['/', '\\']).unwrap_or((text, ""));
    let is_host = !rest.is_empty() && first.trim_matches('.').contains('.');
    let has_marks = first.contains([':', ';', '@'])
        || first == "push"
        || text.contains(['?', '|'])
        || rest.starts_with('/');
    let folder = locate(within, Path::new(if rest.is_empty() { text } else { first }));
    !first.is_empty() && (is_host || has_marks) && !folder.exists()
}

fn is_path(source: &str) -> bool {
    let is_push = source.trim().eq_ignore_ascii_case("push") || source.starts_with("push:");
    !(source == "-" || is_push || source.contains("://"))
}

/// A URL, `-` or `push` as it is, and a path as an absolute one, since the node has another working
/// folder. A path is shown in errors and logs, so what may be a URL with a password is never taken for one.
pub(crate) fn source_in(folder: &Path, text: &str, what: &str) -> Result<String> {
    if !is_path(text) {
        return Ok(text.trim().into());
    }
    anyhow::ensure!(!text.trim().is_empty(), "{what} is empty");
    anyhow::ensure!(
        !is_mistyped_url(text, folder),
        "{what} names no file, and as a URL it needs a scheme, such as http:// or rtsp://"
    );
    let path = std::path::absolute(locate(folder, Path::new(text)))?;
    Ok(path.to_str().context("the file's path is not valid UTF-8")?.into())
}

pub(crate) fn source(text: &str) -> Result<String> {
    source_in(Path::new(""), text, "--from")
}

/// A file of at most this size.
pub(crate) fn read_bytes(path: &Path, what: &str, most: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(most + 1).read_to_end(&mut bytes));
    let size = read.with_context(|| format!("cannot read the {what} {}", path.display()))?;
    anyhow::ensure!(
        size as u64 <= most,
        "{} is too large to be a {what}, which has {} at most",
        path.display(),
        units::Size(most)
    );
    Ok(bytes)
}

/// A small text file, in UTF-8 or UTF-16.
pub(crate) fn read_text(path: &Path, what: &str) -> Result<String> {
    Ok(text::decode(&read_bytes(path, what, TEXT_FILE_BYTES)?).into())
}

pub(super) fn read_key<K>(path: &Path) -> Result<String>
where
    K: std::str::FromStr<Err: std::error::Error + Send + Sync + 'static> + ToString,
{
    Ok(read_text(path, "key")?
        .parse::<K>()
        .with_context(|| path.display().to_string())?
        .to_string())
}

pub(crate) fn read_grant(path: &Path) -> Result<String> {
    Ok(read_text(path, "grant")?
        .parse::<GrantFile>()
        .with_context(|| path.display().to_string())?
        .to_string())
}
