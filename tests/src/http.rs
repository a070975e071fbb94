//! Blocking HTTP requests.

use std::sync::LazyLock;

use reqwest::{Client, Method, RequestBuilder, header::HeaderMap};
use tokio::runtime::Runtime;

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// The body ended as it should, and was not cut off.
    pub is_whole: bool,
}

impl Reply {
    #[track_caller]
    pub fn ok(self) -> Vec<u8> {
        assert!(self.status == 200 && self.is_whole, "{}: {}", self.status, self.text());
        self.body
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body[..self.body.len().min(1000)]).into()
    }
}

pub fn get(url: &str) -> Reply {
    request(Method::GET, url, &[], usize::MAX)
}

pub fn client() -> Client {
    Client::builder().no_proxy().tls_certs_only([]).timeout(crate::PATIENCE).build().unwrap()
}

/// Stops reading once it has `enough` bytes.
pub fn request(method: Method, url: &str, headers: &[(&str, &str)], enough: usize) -> Reply {
    let add = |request: RequestBuilder, (name, value): &(&str, &str)| request.header(*name, *value);
    send(headers.iter().fold(client().request(method, url), add), enough)
}

pub fn send(request: RequestBuilder, enough: usize) -> Reply {
    RUNTIME.block_on(async {
        let mut response = request.send().await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let mut reply = Reply { status, headers, body: Vec::new(), is_whole: true };
        while reply.body.len() < enough {
            match response.chunk().await {
                Ok(Some(chunk)) => reply.body.extend(chunk),
                ended => return Reply { is_whole: ended.is_ok(), ..reply },
            }
        }
        reply
    })
}
