//! What a node keeps of access: each subject's book, the links that it was given, and its publisher's key.

use hindcast_proto::{
    basics::{
        codec,
        id::ChannelId,
        latest::Latest,
        signed::{PublicKey, SecretKey, Signed},
    },
    records::access::{Book, Ticket, Tickets, Viewer},
};
use serde::{Deserialize, Serialize};

use crate::{Records, Result, Store, files, migrate, records::COPY};

const BOOKS: &str = "books";
const LINKS: &str = "links";

/// Who may have one subject.
#[derive(Clone, Serialize, Deserialize)]
pub struct Access {
    pub book: Book,
    /// The channel that it is a recording of, with that one's key.
    pub channel: Option<(ChannelId, PublicKey)>,
}

impl Store {
    pub fn access(&self, id: &ChannelId) -> Result<Option<Access>> {
        Ok(self.read::<Access>(&self.place(BOOKS, id))?.filter(|it| it.book.id == *id))
    }

    pub fn save_access(&self, access: &Access) -> Result<()> {
        self.records().write(&self.place(BOOKS, &access.book.id), &codec::encode(access))
    }

    pub fn forget_access(&self, id: &ChannelId) -> Result<()> {
        let path = self.place(BOOKS, id);
        [files::suffixed(&path, COPY), path]
            .iter()
            .filter(|it| it.exists())
            .try_for_each(|it| files::discard(it))
    }

    /// The tickets for all subjects or for one, each or the reason why they cannot be read.
    pub fn tickets(&self, only: Option<ChannelId>) -> Result<Vec<Result<(ChannelId, Tickets)>>> {
        let ids = only.map_or_else(|| self.ids(LINKS), |id| Ok([id].into()))?;
        let read = |id| self.read(&self.place(LINKS, &id)).transpose().map(|it| Ok((id, it?)));
        Ok(ids.into_iter().filter_map(read).collect())
    }

    pub fn save_tickets(&self, id: &ChannelId, tickets: &Tickets) -> Result<()> {
        self.records().write(&self.place(LINKS, id), &codec::encode(tickets))
    }

    pub fn viewers(&self) -> Result<Latest<Signed<Viewer>>> {
        Ok(self.read(&self.root().join("viewers"))?.unwrap_or_default())
    }

    pub fn save_viewers(&self, viewers: &Latest<Signed<Viewer>>) -> Result<()> {
        self.records().write(&self.root().join("viewers"), &codec::encode(viewers))
    }

    /// The key that signs for all that this node publishes. If there is none, `new` becomes it.
    pub fn publisher_key(&self, new: Option<SecretKey>) -> Result<Option<SecretKey>> {
        let path = self.root().join("keys/publisher");
        match (self.read(&path)?, new) {
            (None, Some(key)) => {
                self.records().write(&path, &codec::encode(&key)).map(|()| Some(key))
            }
            (key, _) => Ok(key),
        }
    }
}

impl migrate::Books for Store {
    fn records(&self) -> &Records {
        self.records()
    }

    fn book(&self, id: &ChannelId) -> Result<Option<Book>> {
        Ok(self.access(id)?.map(|it| it.book))
    }

    fn save_book(&self, book: &Book) -> Result<()> {
        self.save_access(&Access { book: book.clone(), channel: None })
    }

    fn note_closed(&self, id: &ChannelId, ticket: Option<Ticket>) -> Result<()> {
        self.has_closed_any.store(true, std::sync::atomic::Ordering::Relaxed);
        let tickets = |ticket| Tickets { all: vec![ticket], ..Tickets::default() };
        ticket.map_or(Ok(()), |it| self.save_tickets(id, &tickets(it)))
    }
}
