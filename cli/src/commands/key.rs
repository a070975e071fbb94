use std::{
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use hindcast_node::api;
use hindcast_proto::{
    basics::{id::ChannelId, text},
    records::channel::KeyFile,
};

use crate::{options::Global, output, session};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Save a channel's key, for a standby source or a backup
    Export {
        /// The channel's name
        name: String,
        /// The file to write, or - for standard output. Whoever has it can publish as the channel
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
    },
}

pub(super) async fn run(
    global: &Global,
    Command::Export { name, output: path }: Command,
) -> Result<()> {
    let key: api::Key = session::running(global)?.get(&["channels", &name, "key"]).await?;
    let id = |text: &str| Some(text.parse::<KeyFile>().ok()?.descriptor.id());
    save(global, &key, &path, (&name, "the channel"), id)
}

/// Writes a key where it overwrites no other. `id` gives what a key's text is the key of.
pub(super) fn save(
    global: &Global,
    key: &api::Key,
    path: &Path,
    (name, what): (&str, &str),
    id: impl Fn(&str) -> Option<ChannelId>,
) -> Result<()> {
    if path == "-" {
        output::result(global, key, &key.key);
        return Ok(());
    }
    let own = id(&key.key).context("the node's answer is no key")?;
    let old = std::fs::read(path).unwrap_or_default();
    if !old.is_empty() && id(&text::decode(&old)) != Some(own) {
        bail!(
            "{} holds something else, perhaps another key; choose another file, or delete it",
            path.display()
        );
    }
    // A temporary file is readable by its owner alone, and stays so under its new name.
    let write = || -> std::io::Result<()> {
        let absolute = std::path::absolute(path)?;
        let folder = absolute.parent().unwrap_or(path);
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        writeln!(file, "{}", key.key)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        // Not every system can open a folder, which syncing the name takes.
        std::fs::File::open(folder).map_or(Ok(()), |folder| folder.sync_all())
    };
    write().with_context(|| format!("cannot write {}", path.display()))?;
    let text = format!(
        "Saved the key of `{name}` to {}. Keep it secret: whoever has it can publish as {what}.",
        path.display()
    );
    output::result(
        global,
        &serde_json::json!({ "id": own.to_string(), "file": path.to_string_lossy() }),
        text,
    );
    Ok(())
}
