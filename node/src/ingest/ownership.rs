//! Finds or makes the channel, and the key, that a name stands for when publishing.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::{
    basics::{
        link::Link,
        signed::SecretKey,
        units::{Length, Size},
    },
    records::{
        channel::{Descriptor, KeyFile, Settings},
        grid,
        parity::{AFTER_MS, Sharding},
    },
};
use hindcast_storage::{Role, Store, migrate};

use super::Published;
use crate::{
    access::Gates,
    api,
    base::error::{Error, Result},
    channel::{self, Channel, State},
    membership::{Channels, Directory, Enrolment},
    net::Net,
};

/// Longer slices begin no sooner than this, so that every member has heard of them by then.
const NOTICE_MS: u64 = 120_000;

/// The right to sign for a channel. Nothing is stored until it is settled.
pub(super) struct Claim {
    /// The channel, if it exists here or on a peer within reach.
    pub channel: Option<Arc<Channel>>,
    /// The window, the copies and the slice length that were asked for, if any.
    request: api::Publish,

    key: KeyFile,
    is_new: bool,
}

impl Claim {
    pub(super) async fn check(claims: &Arc<Claims>, request: &api::Publish) -> Result<Self> {
        Self::check_with(claims, request, SecretKey::from_seed(rand::random())).await
    }

    /// The same, with the key that the channel gets if it is new.
    pub(super) async fn check_with(
        claims: &Arc<Claims>,
        request: &api::Publish,
        key: SecretKey,
    ) -> Result<Self> {
        let name = &request.name;
        if claims.directory.sleeper(name).is_some_and(|it| it.name == *name) {
            claims.directory.rouse(name).await?;
        }
        let known = match (
            &request.key,
            claims.directory.joined(name).ok().filter(|it| it.name == *name),
        ) {
            (Some(text), _) => Some(text.parse::<KeyFile>()?),
            (None, Some(joined)) => Some(claims.store.key(&joined.id)?.ok_or_else(|| {
                Error::Conflict(format!(
                    "`{name}` is another publisher's channel on this node; choose another name, \
                     or give its key with --key to become a standby source"
                ))
            })?),
            (None, None) => claims.store.key_named(name)?,
        };
        let is_new = known.is_none();
        let key = match known {
            Some(key) if key.descriptor.name() != name => {
                let other = key.descriptor.name();
                return Err(Error::Invalid(format!(
                    "that key is for the channel `{other}`; publish under that name"
                )));
            }
            Some(key) => key,
            None => {
                let descriptor = Descriptor::create(&key, name, settings(None, request))?;
                KeyFile { key, descriptor, addresses: Vec::new() }
            }
        };

        if !is_new {
            claims.gates.gate(key.descriptor.id(), key.key.public()).hold_key(&key.key);
        }
        let link = Link { addresses: key.addresses.clone(), ..Link::to(key.descriptor.id()) };
        let channel =
            if is_new { None } else { claims.directory.open(&link.to_string()).await.ok() };
        if let Some(channel) = &channel {
            channel.learn(0..u64::MAX).await;
        }
        let current = channel
            .as_ref()
            .map_or_else(|| key.descriptor.clone(), |it| it.state().descriptor().clone());
        let next = current.revise_from(&key.key, settings(Some(&current), request), Some(0))?;
        if request.parity_after_ms.is_some()
            && request.parity.is_none()
            && next.settings().sharding.is_none()
        {
            return Err(Error::Invalid(format!(
                "--parity-after needs --parity, such as 4+2, as `{name}` has none"
            )));
        }
        Ok(Self { channel, request: request.clone(), key, is_new })
    }

    /// The window that the channel is to have, and where that starts at a time.
    pub(super) fn window(&self, now_ms: u64) -> (u64, u64) {
        let current = self.channel.as_ref().map(|it| it.state().descriptor().clone());
        let current = current.as_ref().unwrap_or(&self.key.descriptor);
        let window_ms = settings(Some(current), &self.request).window_ms;
        (window_ms, current.grid().slice_of(now_ms.saturating_sub(window_ms)))
    }

    /// Joins the channel as its source, and says whether it is new. The caller holds `claims.channels.admin`.
    pub(super) async fn settle(self, claims: &Arc<Claims>) -> Result<(Published, bool)> {
        let Self { channel, request, key, is_new } = self;

        if is_new && claims.channels.joined().iter().any(|it| it.name == key.descriptor.name()) {
            return Err(Error::Conflict(
                "another command has just created that channel; try again".into(),
            ));
        }
        let channel = match channel {
            Some(channel) => channel,
            None => {
                claims.channels.activate(claims.channels.create(key.descriptor.clone(), None)).await
            }
        };
        claims.store.save_key(&key)?;
        let role =
            channel.state().role().filter(|role| *role == Role::Viewer).unwrap_or(Role::Recorder);
        if is_new {
            channel.state().note_making();
        }
        channel.hold_key(&key.key);
        let descriptor = channel.state().descriptor().clone();
        if let Some(closed) =
            channel.gate.change(|book| migrate::close(book, &key.key, &descriptor))
        {
            channel.gate.save().await?;
            channel.state().revise(&closed);
        }
        if let Some(is_public) = request.is_public() {
            channel.gate.set_public(is_public).await?;
        }
        // Before the settings change, so that the horizon starts from the window that was.
        claims.enrolment.enrol(&channel, role).await?;
        let notices = revise(&mut channel.state(), &key.key, &request)?;
        if let Some(notices) = &notices {
            notices.iter().for_each(|notice| tracing::warn!(channel = channel.name, "{notice}"));
            channel.notify();
            channel.save_window().await?;
            channel.save().await?;
        }
        if is_new {
            channel::pulse(&channel, 0, false);
        }
        let is_cut_off = !channel.state().is_greeted();
        for address in key.addresses.iter().filter(|_| is_cut_off).filter_map(|it| it.parse().ok())
        {
            claims.net.keep_dialling(address).await;
        }
        Ok((Published { channel, notices: notices.unwrap_or_default() }, is_new))
    }
}

/// Signs the settings that a request asks for, and says what they set aside. `None` if they stand.
fn revise(
    state: &mut State,
    key: &SecretKey,
    request: &api::Publish,
) -> Result<Option<Vec<String>>> {
    let (old, new) = (state.settings(), settings(Some(state.descriptor()), request));
    if old == new {
        return Ok(None);
    }
    let hidden = 0..state.slice_of(state.time_ms().saturating_sub(new.window_ms));
    let length_ms = state.ledger().sketch(hidden.clone()).map(|it| u64::from(it.duration_ms)).sum();
    let bytes: u64 = state.ledger().slices(hidden).map(|(_, tally)| tally.bytes).sum();
    let from_ms = state.now_ms() + NOTICE_MS;
    let revised = state.descriptor().revise_from(key, new, Some(from_ms))?;
    state.revise(&revised);
    let fate = "and sooner if space is needed or on `hindcast prune`";
    let shorter = (new.window_ms < old.window_ms && bytes > 0).then(|| {
        format!(
            "the window of {} sets aside {} of video ({} for each copy). To get it back, set \
             --window {} again. It is deleted when that window would have passed it, {fate}",
            Length(new.window_ms),
            Length(length_ms),
            Size(bytes),
            Length(old.window_ms),
        )
    });
    let fewer = (new.replicas < old.replicas && state.recorded().is_some()).then(|| {
        format!(
            "copies beyond the first {} are set aside. To keep them, publish again with --replicas \
             {}. They are deleted after 24h of running, {fate}",
            new.replicas, old.replicas
        )
    });
    Ok(Some([shorter, fewer].into_iter().flatten().collect()))
}

/// What it takes to check a claim and to settle it.
#[derive(new)]
pub(crate) struct Claims {
    net: Net,
    store: Arc<Store>,
    channels: Arc<Channels>,
    gates: Arc<Gates>,
    enrolment: Arc<Enrolment>,
    directory: Arc<Directory>,
}

impl Claims {
    /// Changes the settings of a channel that this node has joined and has the key of.
    pub(crate) async fn change(self: &Arc<Self>, request: &api::Publish) -> Result<Published> {
        self.directory.rouse(&request.name).await?;
        let name = self.directory.joined(&request.name)?.name.clone();
        if request.source.is_some() || request.program.is_some() || request.longest_ms.is_some() {
            return Err(Error::Invalid(
                "a feed, its --program and --max-gop are given with `hindcast publish`".into(),
            ));
        }
        let claim = Claim::check(self, &api::Publish { name, ..request.clone() }).await?;
        let _admin = self.channels.admin.lock().await;
        let (published, _) = claim.settle(self).await?;
        published.channel.tell_of_change();
        Ok(published)
    }

    /// Makes a channel that no peer is known to have, with no feed. Returns whether it was not here yet.
    pub(crate) async fn make(
        self: &Arc<Self>,
        request: &api::Publish,
        key: SecretKey,
    ) -> Result<(Arc<Channel>, bool)> {
        let descriptor = Descriptor::create(&key, &request.name, settings(None, request))?;
        let _admin = self.channels.admin.lock().await;
        let channel = self.channels.get(&descriptor.id());
        if let Some(channel) = channel.clone().filter(|it| it.is_stored()) {
            return Ok((channel, false));
        }
        let (key, is_new) = (KeyFile { key, descriptor, addresses: Vec::new() }, channel.is_none());
        let (published, _) =
            Claim { channel, request: request.clone(), key, is_new }.settle(self).await?;
        Ok((published.channel, is_new))
    }

    pub(crate) fn export_key(&self, channel: &Channel) -> Result<api::Key> {
        let addresses = channel.link().addresses;
        let state = channel.state();
        let key = state.key().cloned().ok_or_else(|| {
            Error::NotFound(format!(
                "this node does not have the key of `{}`; export it on a source",
                channel.name
            ))
        })?;
        Ok(api::Key {
            key: KeyFile { key, descriptor: state.descriptor().clone(), addresses }.to_string(),
        })
    }
}

/// What a request makes of a channel's settings, or of those of a new one.
pub(super) fn settings(channel: Option<&Descriptor>, request: &api::Publish) -> Settings {
    let current = channel.map(Descriptor::settings).unwrap_or_default();
    let window_ms = request.window_ms.unwrap_or(current.window_ms);
    // A configuration goes on naming the length that its channel began with.
    let is_change = |slice_ms: &u64| {
        channel.is_none_or(|it| *slice_ms != current.slice_ms && !it.grid().had(*slice_ms))
    };
    let suitable_ms =
        channel.map_or_else(|| grid::slice_for(window_ms), |it| it.slice_for(window_ms));
    let parity = request.parity.map_or(current.sharding.map(|it| it.parity), |it| it.0);
    let after_ms =
        request.parity_after_ms.or(current.sharding.map(|it| it.after_ms)).unwrap_or(AFTER_MS);
    Settings {
        window_ms,
        replicas: request.replicas.unwrap_or(current.replicas),
        slice_ms: request.slice_ms.filter(is_change).unwrap_or(suitable_ms),
        sharding: parity.map(|parity| Sharding { parity, after_ms }),
        is_monitored: request.monitor.unwrap_or(current.is_monitored),
    }
}
