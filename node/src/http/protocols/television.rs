//! What the tuner and Xtream Codes share: the joined channels, behind the viewing token.

use std::sync::Arc;

use axum::{http::request::Parts, response::Response};
use derive_new::new;
use hindcast_proto::formats::timeshift::Target;

use crate::{
    base::error::{Error, Result},
    catalogue::Site,
    http::{
        guard,
        pass::Pass,
        playback::{Shift, TimeshiftRoutes, xmltv},
    },
    membership::Channels,
    operate::{Lineups, Tuned, stations},
};

#[derive(new)]
pub(crate) struct Television {
    site: Arc<Site>,
    channels: Arc<Channels>,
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
            let is_empty = it.channel.state().recorded().is_none();
            it.is_listed && is_empty && !self.television.lineups.has(&it.channel.id)
        };
        all.retain(|it| it.is_joined && it.channel.is_playable() && !is_spent(it));
        all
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
                &tuned.channel,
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
