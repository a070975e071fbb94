use anyhow::Result;
use hindcast_node::api;

use crate::{options::Global, output, session};

pub(super) async fn id(global: &Global) -> Result<()> {
    let peer_id = match session::find(global)? {
        Some(client) => client.get::<api::Status>(&["status"]).await?.peer_id,
        None => hindcast_node::peer_id(&global.data()?)?.to_string(),
    };
    output::result(global, &serde_json::json!({ "peer_id": peer_id }), &peer_id);
    Ok(())
}

pub(super) async fn token(global: &Global) -> Result<()> {
    let viewing: api::Viewing = session::running(global)?.get(&["viewing"]).await?;
    output::result(global, &viewing, &viewing.token);
    Ok(())
}
