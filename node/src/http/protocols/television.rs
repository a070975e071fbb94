//! What the tuner and Xtream Codes share: the joined channels, behind the viewing token.

use std::sync::Arc;

use axum::{http::request::Parts, response::Response};
use derive_new::new;
use hindcast_proto::formats::timeshift::Target;

use crate::{
    api,
    base::{
        error::{Error, Result},
        tasks::blocking,
    },
    catalogue::Site,
    http::{
        guard,
        pass::Pass,
        playback::{Shift, TimeshiftRoutes, xmltv},
    },
    membership::{Channels, Directory},
    operate::{Lineups, Tuned, programmes_of, stations},
};

#[derive(new)]
pub(crate) struct Television {
    site: Arc<Site>,
    channels: Arc<Channels>,
    directory: Arc<Directory>,
    lineups: Arc<Lineups>,
    timeshift: Arc<TimeshiftRoutes>,
}

/// A request that has shown the token.
pub(super) struct Visit<'a> {
    television: &'a Television,
    request: &'a Parts,
    pub pass: Pass,
    /// The node's URL as the client knows it.
    pub base: String,
}

impl Television {
    pub(super) fn admit<'a>(&'a self, token: &str, request: &'a Parts) -> Result<Visit<'a>> {
        let (pass, base) = (
            Pass::with_token(&self.site, token, request)?,
            guard::base(&self.site, &request.headers),
        );
        Ok(Visit { television: self, request, pass, base })
    }

    /// It is the node's own, and lasts.
    pub(super) fn device(&self) -> [u8; 32] {
        self.site.net.node.0
    }
}

impl Visit<'_> {
    /// A closed channel is left out if this node has no grant for it. So is one that has left its
    /// line-up, once its video has expired.
    pub(super) fn stations(&self) -> Vec<Tuned> {
        let mut all = stations(&self.television.channels);
        let is_spent = |it: &Tuned| {
            it.is_listed && it.times().1.is_none() && !self.television.lineups.has(&it.id)
        };
        all.retain(|it| it.is_joined && self.pass.may_list(it) && !is_spent(it));
        all
    }

    /// A channel's programmes that end within its window or later.
    pub(super) async fn programmes(&self, it: Tuned) -> (Tuned, Vec<api::Programme>) {
        let (channels, from_ms) =
            (self.television.channels.clone(), it.times().0.saturating_sub(it.window_ms()));
        blocking(move || {
            let programmes = programmes_of(&it.programmes(&channels), |it| it.end_ms > from_ms);
            (it, programmes)
        })
        .await
    }

    pub(super) fn find(&self, is_it: impl Fn(&Tuned) -> bool) -> Result<Tuned> {
        self.stations().into_iter().find(is_it).ok_or(Error::NotFound(
            "this node has no such channel; have the client load its list again".into(),
        ))
    }

    pub(super) async fn stream(&self, tuned: &Tuned, target: Target) -> Result<Response> {
        self.television
            .timeshift
            .stream(
                &self.television.directory.open(&tuned.id.to_string()).await?,
                (target, false),
                &Shift::default(),
                &self.pass,
                &self.request.headers,
            )
            .await
    }

    pub(super) async fn guide(&self) -> Response {
        xmltv(&self.television.channels, &self.pass).await
    }
}
