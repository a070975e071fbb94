//! `replay` into a file of subtitles.

use std::path::Path;

use anyhow::{Result, bail};
use hindcast_node::api;
use reqwest::Method;

use crate::{Exit, client::Client, options::Global, output, session::Session};

/// Whether a file is to be SRT, if it is to be subtitles at all.
pub(super) fn is_srt(path: &Path) -> Option<bool> {
    let extension = path.extension()?.to_ascii_lowercase();
    (extension == "srt" || extension == "vtt").then_some(extension == "srt")
}

pub(super) async fn save(
    global: &Global,
    channel: &str,
    request: &api::Transcript,
    path: &Path,
) -> Result<()> {
    let route = ["channels", channel, "subtitles"];
    let ask = async |client: &Client| {
        client.call(client.stream(Method::POST, &route).json(request)).await
    };
    let api::Subtitles { text, languages, uncovered } = Session::ask(global, channel, ask).await?;
    output::write(path, text.as_bytes())?;
    let others = (languages.len() > 1)
        .then(|| format!(" It has {}; --language chooses.", languages.join(", ")));
    let summary =
        serde_json::json!({ "bytes": text.len(), "languages": languages, "uncovered": uncovered });
    output::result(
        global,
        &summary,
        format!(
            "Wrote the subtitles of the stretch to {}.{}",
            path.display(),
            others.unwrap_or_default()
        ),
    );
    if let Some(why) = output::uncovered(&uncovered) {
        bail!(Exit::InPart(why));
    }
    Ok(())
}
