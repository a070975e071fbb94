//! Calls a node's control API.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use hindcast_node::{Endpoint, Node, Shortcut, api};
use reqwest::{Body, Method, RequestBuilder, Response, Url};
use serde::{Serialize, de::DeserializeOwned};

use crate::Exit;

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
/// For all calls but those that carry video.
const DEADLINE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(crate) struct Client {
    pub endpoint: Endpoint,
    base: Url,
    http: reqwest::Client,
    shortcut: Option<Shortcut>,
}

impl Client {
    pub(crate) fn new(endpoint: Endpoint) -> Result<Self> {
        let base =
            Url::parse(&endpoint.url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let base = base
            .ok_or_else(|| Exit::Usage("--node takes a URL like http://127.0.0.1:4780".into()))?;
        let mut builder = reqwest::Client::builder().connect_timeout(CONNECT_DEADLINE).no_proxy();
        if base.scheme() == "http" {
            // Loading the system's certificates is slow, and fails where there are none.
            builder = builder.tls_certs_only([]);
        }
        Ok(Self { endpoint, base, http: builder.build()?, shortcut: None })
    }

    /// For a node in this process.
    pub(crate) fn of(node: &Node) -> Result<Self> {
        Ok(Self { shortcut: Some(node.shortcut()), ..Self::new(node.endpoint())? })
    }

    /// A request to `/api/v1/…` with no deadline.
    pub(crate) fn stream(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(["api", "v1"]).extend(path);
        }
        self.http.request(method, url).bearer_auth(&self.endpoint.token)
    }

    pub(crate) fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        self.stream(method, path).timeout(DEADLINE)
    }

    pub(crate) fn post(&self, path: &[&str]) -> RequestBuilder {
        self.request(Method::POST, path)
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, path: &[&str]) -> Result<T> {
        self.call(self.request(Method::GET, path)).await
    }

    pub(crate) async fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        self.send(request).await?.json().await.with_context(|| self.stranger())
    }

    /// Sends a request. The node's refusal becomes an error in its words.
    pub(crate) async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let response = request.send().await.map_err(|error| {
            let cause = anyhow!(error).root_cause().to_string();
            anyhow!(
                "no answer from the node at {}: {cause}; check that it is running",
                self.endpoint.url
            )
        })?;
        self.accept(response).await
    }

    /// Gets an answer that is much video, with no deadline.
    pub(crate) async fn download(&self, path: &[&str], query: &impl Serialize) -> Result<Response> {
        let request = self.stream(Method::GET, path).query(query);
        let Some(shortcut) = &self.shortcut else { return self.send(request).await };
        let request = request.build()?;
        let answer = shortcut.get(request.url().as_str().parse()?, request.headers().clone()).await;
        self.accept(answer.map(Body::wrap_stream).into()).await
    }

    async fn accept(&self, response: Response) -> Result<Response> {
        if response.status().is_success() {
            return Ok(response);
        }
        let status = response.status();
        match response.json::<api::Failure>().await {
            Ok(failure) if !failure.error.is_empty() => bail!(failure.error),
            _ => bail!("{}: {status}", self.stranger()),
        }
    }

    /// One joined channel as `status` has it, or `None` once it is left.
    pub(crate) async fn joined(&self, id: &str) -> Result<Option<api::Channel>> {
        Ok(self
            .get::<api::Status>(&["status"])
            .await?
            .channels
            .into_iter()
            .find(|channel| channel.id == id))
    }

    /// The viewing token, if a player needs it.
    pub(crate) async fn viewing_token(&self, is_closed: bool) -> Option<String> {
        let viewing: api::Viewing = self.get(&["viewing"]).await.ok()?;
        (viewing.required || is_closed && viewing.required_if_closed).then_some(viewing.token)
    }

    fn stranger(&self) -> String {
        format!("{} did not answer as a Hindcast node does", self.endpoint.url)
    }
}
