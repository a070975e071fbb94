//! The receiving end of SRT in live mode (draft-sharabayko-srt), as a listener or a caller.
//!
//! Written by hand, because the one Rust library, `srt-tokio` 0.4, panics on what a sender can send, such as a
//! passphrase that the listener does not expect. A recorder needs little of the protocol: it
//! passes data on as soon as it is in order, and sends none.

mod handshake;
mod keys;
mod link;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use handshake::{CONCLUSION, Handshake, INDUCTION, Rejection};
use keys::Keys;
use link::Link;

use crate::basics::clock::Uptime;

const HEADER_BYTES: usize = 16;
const HANDSHAKE: u16 = 0;
/// How often a caller repeats itself, and for how long.
const REPEAT_MS: u64 = 250;
const CALL_MS: u64 = 4000;
/// A sender that is this quiet gives way to a new one, which is most likely its next run.
const GIVE_WAY_MS: u64 = 1500;

/// What both ends have to agree on.
#[derive(Clone, PartialEq, Eq)]
pub struct Settings {
    /// With one, only encrypted streams are taken.
    pub passphrase: Option<String>,
    /// The key length that a caller chooses: 16, 24 or 32.
    pub key_bytes: u8,
    /// How long a lost packet is waited for, unless the sender asks for longer.
    pub latency_ms: u16,
    /// What a caller asks for, or the only stream that a listener takes.
    pub stream_id: Option<String>,
}

impl Default for Settings {
    /// The latency delays nothing while no packet is lost, so it is far above libsrt's 120 ms.
    fn default() -> Self {
        Self { passphrase: None, key_bytes: 16, latency_ms: 1000, stream_id: None }
    }
}

/// Why there is no stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// Nobody answered the call.
    #[error("no SRT listener answers; check the address, and that the sender is listening")]
    NoAnswer,
    /// The passphrases differ.
    #[error("the passphrases differ; give both ends the same one")]
    WrongPassphrase,
    /// One end encrypts, and the other does not.
    #[error("only one end has a passphrase; give both the same one, with ?passphrase=")]
    OnePassphrase,
    /// The stream ids differ.
    #[error("the sender's streamid is not the one in the URL; give both the same one")]
    WrongStream,
    /// The other end wants more than plain live mode.
    #[error("the other end wants file mode, FEC or SRT before 1.3; set it to plain live mode")]
    Unsupported,
    /// The listener refused, with this code.
    #[error("the listener refused the call with SRT code {0}; check streamid and its access rules")]
    Refused(u32),
    /// The sender hung up or went quiet.
    #[error("the sender is gone; recording goes on when it is back")]
    Gone,
}

/// What a [`Receiver`] asks for.
#[derive(Debug, Default)]
pub struct Output {
    /// Datagrams to send.
    pub replies: Vec<(SocketAddr, Vec<u8>)>,
    /// The stream's next bytes.
    pub stream: Vec<u8>,
    /// Packets that were given up on.
    pub lost: u64,
    /// The stream ended, or a handshake failed. A listener goes on; a caller is done.
    pub fault: Option<Fault>,
}

struct Call {
    listener: SocketAddr,
    started_at: Uptime,
    sent_at: Option<Uptime>,
    request: Handshake,
    keys: Option<Keys>,
}

/// One port, with at most one sender.
pub struct Receiver {
    settings: Settings,
    seed: [u8; 32],
    is_listener: bool,
    call: Option<Call>,
    link: Option<Link>,
    /// The handshake that made the link, in case the caller asks again.
    acceptance: Vec<u8>,
}

impl Receiver {
    /// Waits for a sender to call. `seed` is random and secret.
    pub fn listener(settings: Settings, seed: [u8; 32]) -> Self {
        Self { settings, seed, is_listener: true, call: None, link: None, acceptance: Vec::new() }
    }

    /// Calls a sender that listens.
    pub fn caller(settings: Settings, seed: [u8; 32], listener: SocketAddr, now: Uptime) -> Self {
        let mut receiver = Self { is_listener: false, ..Self::listener(settings, seed) };
        let request = Handshake::induction(receiver.socket_id(), receiver.draw("sequence") >> 1);
        receiver.call =
            Some(Call { listener, started_at: now, sent_at: None, request, keys: None });
        receiver
    }

    /// Takes a datagram.
    pub fn push(&mut self, datagram: &[u8], from: SocketAddr, now: Uptime, out: &mut Output) {
        let Some((header, body)) = datagram.split_first_chunk::<HEADER_BYTES>() else { return };
        let [first, second, _, target] = words(header);
        if first >> 16 != 0x8000 | u32::from(HANDSHAKE) {
            let is_ours = target == self.socket_id();
            if let Some(link) = self.link.as_mut().filter(|link| link.peer == from && is_ours) {
                link.push([first, second], body, now, out);
            }
        } else if let Some(handshake) = Handshake::parse(body) {
            let outcome = match self.is_listener {
                true => self.answer(handshake, from, now, out),
                false => self.hear_answer(handshake, from, now),
            };
            if let (Err(fault), None) = (outcome, &self.link) {
                (out.fault, self.call) = (Some(fault), None);
            }
        }
    }

    /// Sends what is due. Call it every 10 ms while [`Self::is_busy`].
    pub fn tick(&mut self, now: Uptime, out: &mut Output) {
        if self.call.take_if(|call| now.since(call.started_at) > CALL_MS).is_some() {
            out.fault = Some(Fault::NoAnswer);
        }
        if let Some(call) = &mut self.call
            && call.sent_at.is_none_or(|at| now.since(at) >= REPEAT_MS)
        {
            call.sent_at = Some(now);
            out.replies.push((call.listener, call.request.packet(0)));
        }
        if self.link.take_if(|link| !link.tick(now, out)).is_some() {
            out.fault = Some(Fault::Gone);
        }
    }

    /// Ends the stream, and tells the sender so.
    pub fn shut(&mut self, out: &mut Output) {
        self.link.take().into_iter().for_each(|mut link| link.shut(out));
    }

    /// Whether a call or a stream is under way.
    pub fn is_busy(&self) -> bool {
        self.call.is_some() || self.link.is_some()
    }

    fn draw(&self, purpose: &str) -> u32 {
        words::<1>(blake3::keyed_hash(&self.seed, purpose.as_bytes()).as_bytes())[0]
    }

    /// Bit 30 would mark a group of sockets.
    fn socket_id(&self) -> u32 {
        self.draw("socket") >> 2 | 1
    }

    fn answer(
        &mut self,
        request: Handshake,
        from: SocketAddr,
        now: Uptime,
        out: &mut Output,
    ) -> Result<(), Fault> {
        let (cookie, caller) = (self.draw(&from.to_string()), request.socket_id);
        let mut reply = |packet| out.replies.push((from, packet));
        match &self.link {
            _ if request.kind == INDUCTION => reply(request.welcome(cookie).packet(caller)),
            _ if request.kind != CONCLUSION || request.cookie != cookie => {}
            Some(link) if (link.peer, link.peer_id) == (from, caller) => {
                reply(self.acceptance.clone());
            }
            Some(link) if now.since(link.heard_at) < GIVE_WAY_MS => {
                reply(request.rejected(Rejection::Busy).packet(caller));
            }
            _ => {
                let keys = self.admit(&request).map_err(|rejection| {
                    reply(request.rejected(rejection).packet(caller));
                    Rejection::fault(rejection as u32)
                })?;
                let latency_ms = self.settings.latency_ms.max(request.latency_ms());
                self.acceptance = request.accepted(self.socket_id(), latency_ms).packet(caller);
                reply(self.acceptance.clone());
                let link = Link::new(from, caller, request.sequence, latency_ms, keys, now);
                if let Some(mut old) = self.link.replace(link) {
                    old.drain(out);
                }
            }
        }
        Ok(())
    }

    fn admit(&self, request: &Handshake) -> Result<Option<Keys>, Rejection> {
        let wanted = &self.settings.stream_id;
        match (&self.settings.passphrase, request.key_material()) {
            _ if !request.is_plain_live() => Err(Rejection::Unsupported),
            _ if wanted.is_some() && *wanted != request.stream_id() => Err(Rejection::WrongStream),
            (None, None) => Ok(None),
            (Some(passphrase), Some(material)) => {
                Keys::open(passphrase, material).map(Some).ok_or(Rejection::WrongPassphrase)
            }
            _ => Err(Rejection::OnePassphrase),
        }
    }

    fn hear_answer(
        &mut self,
        answer: Handshake,
        from: SocketAddr,
        now: Uptime,
    ) -> Result<(), Fault> {
        let Some(call) = self.call.as_mut().filter(|call| call.listener == from) else {
            return Ok(());
        };
        match (call.request.kind, answer.kind) {
            (INDUCTION, INDUCTION) => {
                let settings = &self.settings;
                let keys = (settings.passphrase.as_ref())
                    .and_then(|phrase| Keys::make(phrase, settings.key_bytes.into(), &self.seed));
                let material = keys.as_ref().map(|(_, material)| &material[..]);
                call.request = call.request.concluded(answer.cookie, settings, material);
                (call.keys, call.sent_at) = (keys.map(|(keys, _)| keys), None);
            }
            (CONCLUSION, CONCLUSION) if !answer.is_plain_live() => return Err(Fault::Unsupported),
            (CONCLUSION, CONCLUSION) if answer.key_material() != call.request.key_material() => {
                return Err(Fault::WrongPassphrase);
            }
            (CONCLUSION, CONCLUSION) => {
                let latency_ms = self.settings.latency_ms.max(answer.latency_ms());
                let (sequence, keys) = (answer.sequence, call.keys.take());
                self.link =
                    Some(Link::new(from, answer.socket_id, sequence, latency_ms, keys, now));
                self.call = None;
            }
            (_, code @ 1000..100_000) => return Err(Rejection::fault(code)),
            _ => {}
        }
        Ok(())
    }
}

/// The first big-endian words of some bytes, and zeros where they run out.
fn words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    let chunks = bytes.as_chunks().0;
    std::array::from_fn(|at| chunks.get(at).copied().map_or(0, u32::from_be_bytes))
}

fn bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// A control packet. Its timestamp is 0, as only a receiver of data makes use of those.
fn control(kind: u16, subtype: u16, info: u32, target: u32, body: &[u8]) -> Vec<u8> {
    let first = 1 << 31 | u32::from(kind) << 16 | u32::from(subtype);
    [&bytes(&[first, info, 0, target])[..], body].concat()
}
