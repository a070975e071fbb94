use anyhow::Result;
use hindcast_node::api::TrackerUser;
use reqwest::Method;

use crate::{options::Global, output, session};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print a new AuthToken for a UserID; an earlier one stops working
    Add { user: String },
    /// Take a user's token back, and forget its peers
    Remove { user: String },
    /// List the users
    List,
}

impl Command {
    pub(crate) async fn run(self, global: &Global) -> Result<()> {
        let client = session::running(global)?;
        match self {
            Self::Add { user } => {
                let request = TrackerUser { user, token: None };
                let user: TrackerUser =
                    client.call(client.post(&["ppsp", "users"]).json(&request)).await?;
                output::result(global, &user, user.token.as_deref().unwrap_or_default());
            }
            Self::Remove { user } => {
                let user: TrackerUser =
                    client.call(client.request(Method::DELETE, &["ppsp", "users", &user])).await?;
                output::result(
                    global,
                    &user,
                    format!("`{}` can no longer use the tracker.", user.user),
                );
            }
            Self::List => {
                let users: Vec<TrackerUser> = client.get(&["ppsp", "users"]).await?;
                let text: String = users.iter().map(|it| format!("{}\n", it.user)).collect();
                output::result(
                    global,
                    &users,
                    if text.is_empty() {
                        "No users. Add one with `hindcast ppsp add USER`."
                    } else {
                        &text
                    },
                );
            }
        }
        Ok(())
    }
}
