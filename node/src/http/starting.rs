//! Holds requests back while the node is opening what they may be about.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use tokio::time::timeout;

use crate::base::{
    error::{Error, Result},
    opening::Opening,
};

const PATIENCE: Duration = Duration::from_secs(20);
/// After this long, reports go out with what is open so far, and say so.
const REPORT_PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn wait(
    State(opening): State<Arc<Opening>>,
    request: Request,
    next: Next,
) -> Result<Response> {
    match request.uri().path().trim_start_matches("/api/v1") {
        "/healthz" | "/readyz" => {}
        "/status" | "/checkup" | "/metrics" => _ = timeout(REPORT_PATIENCE, opening.all()).await,
        path => {
            let waited = match path.starts_with("/channels/") {
                true => timeout(PATIENCE, opening.channels()).await,
                false => timeout(PATIENCE, opening.all()).await,
            };
            if let (Err(_), Some(warning)) = (waited, opening.warning()) {
                return Err(Error::Unavailable(format!("{warning}; try again soon")));
            }
        }
    }
    Ok(next.run(request).await)
}
