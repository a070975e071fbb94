use anyhow::Result;
use hindcast_node::api;
use reqwest::Method;

use crate::{options::Global, output, session};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print a viewing token for one person, which every node of the network takes
    Add {
        name: String,
        /// Open only the channels with this in their name, group or guide id, and their recordings; as for `lineup import`; may be repeated
        #[arg(long, value_name = "PATTERN")]
        only: Vec<String>,
        /// Let them neither book nor cancel
        #[arg(long)]
        no_booking: bool,
    },
    /// List the viewers
    List,
    /// End a viewer's token and its streams, on every node
    Remove {
        /// A name or an id
        name: String,
    },
}

fn channels(it: &api::Viewer) -> String {
    if it.only.is_empty() { "all".into() } else { it.only.join(", ") }
}

impl Command {
    pub(super) async fn run(self, global: &Global) -> Result<()> {
        let client = session::running(global)?;
        match self {
            Self::Add { name, only, no_booking } => {
                let request = api::Viewer { name, only, no_booking, ..Default::default() };
                let it: api::Viewer = client.call(client.post(&["viewers"]).json(&request)).await?;
                let (viewing, token) =
                    (client.get(&["viewing"]).await?, it.token.clone().unwrap_or_default());
                let (urls, directions) = super::lineup::directions(
                    global,
                    &client,
                    api::Viewing { token: token.clone(), ..viewing },
                );
                output::warn(&it.notices);
                let text = format!(
                    "The token of `{}`, which is shown only now:\n  {token}\nChannels: {}. They may {}book.\nIn a browser\n  Page             {}/?token={token}\n{directions}",
                    it.name,
                    channels(&it),
                    if it.no_booking { "not " } else { "" },
                    urls["server"].as_str().unwrap_or_default(),
                );
                output::result(global, &it, text);
            }
            Self::List => {
                let all: Vec<api::Viewer> = client.get(&["viewers"]).await?;
                let row = |it: &api::Viewer| {
                    [
                        it.id.clone(),
                        it.name.clone(),
                        if it.no_booking { "no" } else { "yes" }.into(),
                        channels(it),
                    ]
                };
                let text = match &all[..] {
                    [] => "No viewers. Add one with `hindcast viewer add NAME`.".into(),
                    all => output::table(["ID", "NAME", "BOOKS", "CHANNELS"], all.iter().map(row)),
                };
                output::result(global, &all, text);
            }
            Self::Remove { name } => {
                let it: api::Viewer =
                    client.call(client.request(Method::DELETE, &["viewers", &name])).await?;
                output::warn(&it.notices);
                output::result(
                    global,
                    &it,
                    format_args!(
                        "Removed `{}`. Their streams have ended, and their bookings stay.",
                        it.name
                    ),
                );
            }
        }
        Ok(())
    }
}
