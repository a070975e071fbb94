//! `vod remove` and `vod replace`.

use anyhow::{Result, anyhow, ensure};
use hindcast_node::api;
use hindcast_proto::basics::units::Size;
use reqwest::Method;

use super::{add, describe::Describing};
use crate::{Exit, options::Global, output, session};

#[derive(clap::Args)]
pub(crate) struct Remove {
    /// A title, an id or a link
    item: String,
    /// On its publisher: delete it here alone. Its key goes with it, so the other copies then stay for good
    #[arg(long)]
    local: bool,
}

#[derive(clap::Args)]
#[command(mut_arg("file", |arg| arg.value_name("FILE|ITEM").help("A video to publish as `vod add` does, with the old item's metadata; or another item")))]
pub(crate) struct Replace {
    /// A title, an id or a link
    item: String,
    #[command(flatten)]
    new: add::Args,
}

pub(super) async fn remove(global: &Global, args: Remove) -> Result<()> {
    let client = session::running(global)?;
    let remove = |everywhere: bool| {
        client.call::<api::Item>(
            client
                .request(Method::DELETE, &["items", &args.item])
                .query(&[("everywhere", everywhere)]),
        )
    };
    let own: Vec<api::Item> = client.get(&["items"]).await?;
    let is_meant =
        |it: &&api::Item| it.title == args.item || args.item.to_lowercase().contains(&it.id);
    let everywhere = !args.local
        && own.iter().filter(is_meant).any(|it| it.role.as_deref() == Some("publisher"));
    let item = remove(everywhere).await?;
    let reach = if everywhere {
        "Every other node deletes it as soon as it hears of that."
    } else {
        "Other nodes keep theirs."
    };
    output::result(
        global,
        &item,
        format!(
            "Removed \"{}\" from this node, which frees {}. {reach}",
            item.title,
            Size(item.stored_bytes)
        ),
    );
    Ok(())
}

pub(super) async fn replace(global: &Global, mut args: Replace) -> Result<()> {
    let (client, mut request) = (session::running(global)?, api::Replacement::default());
    let old: api::Item = client.get(&["items", &args.item]).await?;
    ensure!(
        old.role.as_deref() == Some("publisher"),
        "only the node that published the item can replace it; run the command there"
    );
    let mut files = None;
    if args.new.file.exists() {
        let publisher = &mut args.new.publisher;
        publisher.audience.public |= !old.closed && !publisher.audience.closed;
        publisher.replicas = publisher.replicas.or(Some(old.replicas));
        let described = files.insert(publisher.describing.read(Some(&old))?);
        request.with = add::upload(&client, args.new, described.description.clone()).await?.id;
    } else {
        request.with = args.new.file.to_string_lossy().into();
        let is_plain = args.new.publisher.describing == Describing::default()
            && args.new.publisher.audience == Default::default();
        ensure!(
            is_plain,
            Exit::Usage(format!(
                "there is no file {}; an item is described with `hindcast vod edit`",
                request.with
            ))
        );
    }
    let mut new: api::Item = client
        .call(client.post(&["items", &old.id, "replace"]).json(&request))
        .await
        .map_err(|error| match files {
            None if error.to_string().starts_with("there is no item") => {
                anyhow!("there is no such file, and {error}")
            }
            _ => error,
        })?;
    if let Some(files) = files {
        new = files.attach(&client, new).await?;
    }
    output::result(
        global,
        &new,
        format!(
            "Replaced \"{}\". Its old links lead to the new item.\n{}",
            old.title,
            output::links(&new.link, new.watch_link.as_deref(), "seed")
        ),
    );
    Ok(())
}
