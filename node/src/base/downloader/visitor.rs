//! What is said to a server of who is asking: given headers, cookies, and Basic or Digest passwords.

use cookie_store::CookieStore;
use http_auth::{PasswordClient, PasswordParams};
use hyper::header::{self, HeaderMap, HeaderValue};
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use super::line::target;

const COOKIES: usize = 128;
const COOKIE_BYTES: usize = 8 << 10;
const LOGINS: usize = 8;

struct Login {
    server: Url,
    user: String,
    password: String,
    /// How the server has asked for it, once it has.
    challenge: Option<PasswordClient>,
}

pub(super) struct Visitor {
    first: Url,
    pub headers: HeaderMap,
    cookies: CookieStore,
    logins: Vec<Login>,
}

/// Whether a URL is on a server, or on the same one with TLS where that had none.
fn is_on(url: &Url, server: &Url) -> bool {
    let is_upgrade = url.scheme() == "https"
        && url.host() == server.host()
        && url.port().or(server.port()).is_none();
    url.origin() == server.origin() || is_upgrade
}

impl Visitor {
    pub(super) fn new(first: &Url) -> Self {
        let (headers, cookies) = (HeaderMap::new(), CookieStore::default());
        let mut visitor = Self { first: first.clone(), headers, cookies, logins: Vec::new() };
        visitor.take_login(&mut first.clone());
        visitor
    }

    /// Takes a user and a password out of a URL, to give them to its server alone.
    pub(super) fn take_login(&mut self, url: &mut Url) {
        let [user, password] = [url.username(), url.password().unwrap_or_default()]
            .map(|it| percent_decode_str(it).decode_utf8_lossy().into_owned());
        let _ = (url.set_username(""), url.set_password(None));
        let is_known = self.login(url).is_some_and(|it| it.user == user && it.password == password);
        if !is_known && (!user.is_empty() || !password.is_empty()) {
            self.logins.truncate(LOGINS - 1);
            self.logins.push(Login { server: url.clone(), user, password, challenge: None });
        }
    }

    fn login(&mut self, url: &Url) -> Option<&mut Login> {
        self.logins.iter_mut().rfind(|it| is_on(url, &it.server))
    }

    /// The headers of a request.
    pub(super) fn introduce(&mut self, url: &Url) -> HeaderMap {
        let mut headers = HeaderMap::new();
        let mut set = |name, value: &str| {
            headers.extend(HeaderValue::from_str(value).ok().map(|it| (name, it)))
        };
        set(header::HOST, &url[Position::BeforeHost..Position::AfterPort]);
        set(header::USER_AGENT, concat!("hindcast/", env!("CARGO_PKG_VERSION")));
        set(header::ACCEPT, "*/*");
        if let Some(Login { user, password, challenge, .. }) = self.login(url) {
            let asked = PasswordParams {
                username: user,
                password,
                uri: &target(url),
                method: "GET",
                body: Some(&[]),
            };
            let answer = challenge.as_mut().and_then(|it| it.respond(&asked).ok());
            set(
                header::AUTHORIZATION,
                &answer.unwrap_or_else(|| http_auth::basic::encode_credentials(user, password)),
            );
        }
        let mut given = self.headers.clone();
        if !is_on(url, &self.first) {
            [header::AUTHORIZATION, header::COOKIE, header::HOST]
                .iter()
                .for_each(|name| drop(given.remove(name)));
        }
        let own: Vec<(&str, &str)> = self.cookies.get_request_values(url).collect();
        let first = given
            .remove(header::COOKIE)
            .map(|it| String::from_utf8_lossy(it.as_bytes()).into_owned())
            .unwrap_or_default();
        let is_current = |pair: &&str| {
            !pair.is_empty() && own.iter().all(|(name, _)| pair.split('=').next() != Some(name))
        };
        let first = first.split(';').map(str::trim).filter(is_current).map(String::from);
        let cookies: Vec<String> =
            first.chain(own.iter().map(|(name, value)| format!("{name}={value}"))).collect();
        if !cookies.is_empty() {
            set(header::COOKIE, &cookies.join("; "));
        }
        headers.extend(given);
        headers
    }

    /// Keeps the cookies of an answer.
    pub(super) fn note(&mut self, url: &Url, headers: &HeaderMap) {
        let cookies = headers.get_all(header::SET_COOKIE).iter().filter_map(|it| it.to_str().ok());
        for cookie in cookies.filter(|it| it.len() <= COOKIE_BYTES) {
            // A server that needs one of the old ones refuses, and is then visited from the start.
            if self.cookies.iter_any().count() >= COOKIES {
                self.cookies.clear();
            }
            let _ = self.cookies.parse(cookie, url);
        }
    }

    /// Takes a refusal. Returns whether it asks for Digest, so that another try may do better.
    pub(super) fn meet_challenge(&mut self, url: &Url, headers: &HeaderMap) -> bool {
        let offers =
            headers.get_all(header::WWW_AUTHENTICATE).iter().filter_map(|it| it.to_str().ok());
        let challenge = offers
            .fold(PasswordClient::builder(), |builder, it| builder.challenges(it))
            .build()
            .ok();
        self.login(url).is_some_and(|login| {
            let was_digest = std::mem::replace(&mut login.challenge, challenge).is_some();
            was_digest || matches!(login.challenge, Some(PasswordClient::Digest(_)))
        })
    }
}
