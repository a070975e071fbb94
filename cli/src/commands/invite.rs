use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::units::Length;
use reqwest::Method;

use crate::{options::Global, output, session};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A channel, an item or a line-up that this node publishes [default: all that it publishes, now and later]
    subject: Option<String>,
    /// Its holder may also record, seed and book
    #[arg(long)]
    record: bool,
    /// Its holder may record, and also gets the keys of the channels; that cannot be taken back
    #[arg(long, conflicts_with = "record")]
    source: bool,
    /// How long the link works [default: until it is revoked]
    #[arg(long = "for", value_name = "LENGTH")]
    length: Option<Length>,
    /// What `status` and `revoke` call it [default: guest-N]
    #[arg(long)]
    name: Option<String>,
    /// List the invitations, and who came by each
    #[arg(long, conflicts_with_all = ["record", "source", "length", "name"])]
    list: bool,
}

fn subject(it: &api::Invitation) -> String {
    it.subject
        .as_ref()
        .map_or("all that this node publishes, now and later".into(), |name| format!("`{name}`"))
}

fn allows(it: &api::Invitation) -> &'static str {
    match it.right.as_str() {
        "source" => "watch, record and be a source of",
        "record" => "watch and record",
        _ => "watch",
    }
}

fn describe(it: &api::Invitation) -> String {
    let end = it.expires_ms.map(|at| format!(", until {}", output::time(at))).unwrap_or_default();
    let peers =
        if it.peers.is_empty() { "nobody so far".into() } else { it.peers.join("\n           ") };
    format!(
        "{}  {:7}  {}\n  Allows   to {} {}{end}\n  Used by  {peers}\n",
        it.id,
        it.state,
        it.name,
        allows(it),
        subject(it)
    )
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let client = session::running(global)?;
    if args.list {
        let request =
            client.request(Method::GET, &["invitations"]).query(&[("subject", &args.subject)]);
        let all: Vec<api::Invitation> = client.call(request).await?;
        let text = match &all[..] {
            [] => "No invitations, as this node publishes nothing.".into(),
            all => all.iter().map(describe).collect::<String>(),
        };
        output::result(global, &all, text);
        return Ok(());
    }
    let mut request = api::NewInvitation::default();
    (request.subject, request.name, request.for_ms) =
        (args.subject, args.name, args.length.map(|it| it.0));
    (request.record, request.source) = (args.record, args.source);
    let it: api::Invitation = client.call(client.post(&["invite"]).json(&request)).await?;
    output::warn(args.source.then_some(
        "whoever joins this link gets the secret keys of the channels, and that cannot be taken back",
    ));
    let link = it.link.as_deref().unwrap_or_default();
    let end = it.expires_ms.map(|at| format!(", until {}", output::time(at))).unwrap_or_default();
    let command = match (it.kind.as_str(), it.right.as_str()) {
        ("item", "watch") => "vod watch LINK",
        ("item", _) => "vod seed LINK",
        (_, "watch") => "join LINK --no-record",
        _ => "join LINK",
    };
    let text = format!(
        "Whoever has this link may {} {}{end}:\n  {link}\nOn their machine, run `hindcast {command}`. `hindcast revoke {}` ends it.",
        allows(&it),
        subject(&it),
        it.id
    );
    output::result(global, &it, text);
    Ok(())
}
