use anyhow::{Result, ensure};
use hindcast_node::api;
use reqwest::Method;

use super::{describe::Describing, list};
use crate::{
    Exit,
    options::{Audience, Global},
    output, session,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A title, an id or a link
    item: String,
    /// Take an attached file off; may be repeated
    #[arg(long, value_name = "NAME")]
    detach: Vec<String>,
    #[command(flatten)]
    audience: Audience,
    #[command(flatten)]
    describing: Describing,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let changes_access = args.audience != Audience::default();
    let is_change =
        changes_access || !args.detach.is_empty() || args.describing != Describing::default();
    ensure!(
        is_change,
        Exit::Usage("say what to change; `hindcast vod edit --help` lists the options".into())
    );
    let client = session::running(global)?;
    let mut item: api::Item = client.get(&["items", &args.item]).await?;
    let described = args.describing.read(Some(&item))?;
    if changes_access {
        let mut access = api::Access::default();
        (access.subject, access.public) = (item.id.clone(), args.audience.public);
        client.call::<api::Access>(client.post(&["access"]).json(&access)).await?;
    }
    for name in &args.detach {
        item = client
            .call(client.request(Method::DELETE, &["items", &item.id, "files", name]))
            .await?;
    }
    item = client
        .call(client.post(&["items", &item.id, "description"]).json(&described.description))
        .await?;
    let item = described.attach(&client, item).await?;
    output::result(
        global,
        &item,
        format!(
            "Signed the changes to \"{}\". {}.\n{}",
            item.title,
            output::audience(item.closed),
            list::metadata(&item)
        ),
    );
    Ok(())
}
