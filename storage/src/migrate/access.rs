//! Closes the channels, items and line-ups that were open to all before format 3.
//!
//! Their members have no grants, and may be upgraded before the publisher is. But each has a signed
//! record that guests never see, as the publisher signs the next revision when it is upgraded. So each works
//! the secret of one invitation out from that record, and vouches for the invitation in its own book.

use std::{collections::BTreeMap, path::Path};

use hindcast_proto::{
    basics::{
        codec,
        id::{ChannelId, Hash, NodeId},
        signed::{PublicKey, SecretKey, Signed},
    },
    records::{
        access::{Book, Grant, Pass, Revocation, Right, Ticket},
        channel::Descriptor,
        lineup::Lineup,
    },
    vod::{catalogue::Entry, item::ItemId},
};
use serde::{Deserialize, Serialize};

use crate::{Custody, Records, Result, records::decode};

const NAME: &str = "earlier-members";

/// Where the books go.
pub trait Books {
    fn records(&self) -> &Records;
    fn book(&self, id: &ChannelId) -> Result<Option<Book>>;
    fn save_book(&self, book: &Book) -> Result<()>;
    /// Notes that a subject is open no more, and keeps the ticket of a member that does not publish it.
    fn note_closed(&self, id: &ChannelId, ticket: Option<Ticket>) -> Result<()>;
}

/// The file `access` in the folder of a channel or an item.
#[derive(Default, Deserialize)]
struct Grants {
    recorders: BTreeMap<NodeId, Signed<Grant>>,
    revoked: BTreeMap<NodeId, Signed<Revocation>>,
}

fn grants(store: &impl Books, folder: &Path) -> Result<Option<Grants>> {
    store.records().read(&folder.join("access"), decode)
}

/// The invitation of those that have a record. With no key to sign it, it signs itself.
fn ticket(book: &Book, record: &impl Serialize, key: Option<&SecretKey>) -> Ticket {
    let secret = SecretKey::from_seed(Hash::of(&codec::encode(&(NAME, record))).0);
    let mut ticket =
        Ticket::lasting((book.id, key.unwrap_or(&secret)), secret.clone(), (Right::Record, NAME));
    ticket.key = book.key;
    ticket
}

/// Writes a subject's first book. `open` is the record that its members have, if it was open.
fn begin(
    store: &impl Books,
    (id, public, key): (ChannelId, PublicKey, Option<&SecretKey>),
    grants: Grants,
    open: Option<&impl Serialize>,
) -> Result<Book> {
    let mut book = Book::new(id, public);
    grants.recorders.into_values().for_each(|it| book.add(Pass::granted(id, it)));
    grants.revoked.into_values().for_each(|it| _ = book.revoke(it));
    if let Some(ticket) = open.map(|record| ticket(&book, record, key)) {
        book.vouch(ticket.invitation().clone());
        store.note_closed(&id, key.is_none().then_some(ticket))?;
    }
    store.save_book(&book).map(|()| book)
}

/// For whoever has the key of a channel whose descriptor is of an earlier format: signs into the book what
/// that allowed, and returns the next revision.
pub fn close(
    book: &mut Book,
    key: &SecretKey,
    old: &Signed<Descriptor>,
) -> Option<Signed<Descriptor>> {
    if old.is_open() && book.vouched().next().is_none() {
        book.vouch(ticket(book, old, Some(key)).invitation().clone());
    } else if old.is_public() && book.is_public().is_none() {
        book.set_public(key, true, 0);
    }
    (old.is_open() || old.is_public()).then(|| old.revise(key, old.settings()).ok())?
}

/// Call it on a channel's folder that has just been opened. Returns the next revision, for the caller to store.
pub fn channel(
    store: &impl Books,
    folder: &Path,
    old: &Signed<Descriptor>,
    key: Option<&SecretKey>,
) -> Result<Option<Signed<Descriptor>>> {
    let mut book = match store.book(&old.id())? {
        Some(book) => book,
        None => {
            let grants = grants(store, folder)?.unwrap_or_default();
            begin(store, (old.id(), old.key(), key), grants, old.is_open().then_some(old))?
        }
    };
    let next = key.and_then(|key| close(&mut book, key, old));
    next.map(|it| store.save_book(&book).map(|()| it)).transpose()
}

/// Call it on an item's folder that has just been opened. Returns the next entry, for the caller to store.
pub fn item(
    store: &impl Books,
    (id, folder): (&ItemId, &Path),
    custody: &Custody,
    entry: Option<Signed<Entry>>,
) -> Result<Option<Signed<Entry>>> {
    let (grants, key) = (grants(store, folder)?, custody.key.as_ref());
    let is_open = grants.is_none() && entry.as_ref().is_none_or(|it| !it.closed);
    if !is_open && grants.is_none() {
        return Ok(None);
    }
    if store.book(id)?.is_none() {
        let open = is_open.then_some((&custody.card, &entry));
        begin(store, (*id, custody.card.key(), key), grants.unwrap_or_default(), open.as_ref())?;
    }
    Ok(key.zip(entry).filter(|_| is_open).and_then(|(key, entry)| {
        let mut entry = (*entry).clone();
        entry.closed = true;
        entry.sign(key, 0).into_iter().next()
    }))
}

/// Call it on a line-up that has just been read, after its channels. It was open if all of those were.
/// Returns the next revision, for the caller to store.
pub fn lineup(
    store: &impl Books,
    old: &Signed<Lineup>,
    key: Option<&SecretKey>,
) -> Result<Option<Signed<Lineup>>> {
    let book = match store.book(&old.id())? {
        Some(book) => book,
        None => {
            let books = old.channels.iter().filter_map(|id| store.book(id).transpose());
            let books = books.collect::<Result<Vec<_>>>()?;
            let is_open = !books.is_empty() && books.iter().all(|it| it.vouched().next().is_some());
            begin(store, (old.id(), old.key, key), Grants::default(), is_open.then_some(old))?
        }
    };
    let is_secret = book.vouched().any(|it| *it == **ticket(&book, old, None).invitation());
    let next = Lineup { revision: old.revision.saturating_add(1), ..(**old).clone() };
    Ok(key.filter(|_| is_secret).map(|key| key.sign(&old.id(), next)))
}
