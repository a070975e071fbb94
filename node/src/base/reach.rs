//! Which addresses a URL may lead to. What comes from a public address must not make the node
//! request a private one.

use std::{net::IpAddr, path::Path};

use hindcast_proto::formats::syndication::is_public;

pub(crate) const PRIVATE: &str = "it is at a private address, to which a public list, guide or feed may lead only with --allow-local";

/// It holds for a URL, and for all that its names, redirects and playlists lead to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    Anywhere,
    /// The user has named it, so it may be private. Once a public server has answered, it is `Public`.
    Named,
    Public,
}

/// A stored URL has its reach before it, so that the two cannot be parted.
const MARKS: [(Reach, &str); 2] = [(Reach::Public, "public:"), (Reach::Anywhere, "anywhere:")];

impl Reach {
    /// For a URL that the user has named.
    pub(crate) fn named(allow_local: bool) -> Self {
        if allow_local { Self::Anywhere } else { Self::Named }
    }

    /// What is left of it once a server has answered. With `None`, a proxy has looked the name up.
    pub(crate) fn after(self, server: Option<IpAddr>) -> Self {
        if self == Self::Named && server.is_none_or(is_public) { Self::Public } else { self }
    }

    pub(crate) fn allows(self, address: IpAddr) -> bool {
        self != Self::Public || is_public(address)
    }

    /// A URL as it is stored. A path leads nowhere else, and stays as it is.
    pub(crate) fn mark(self, text: &str) -> String {
        let is_path = self != Self::Public && Path::new(text).is_absolute();
        let mark = MARKS.iter().find(|(reach, _)| *reach == self && !is_path);
        format!("{}{text}", mark.map_or("", |(_, mark)| mark))
    }

    /// Undoes [`Self::mark`].
    pub(crate) fn split(text: &str) -> (Self, &str) {
        let marked =
            MARKS.iter().find_map(|(reach, mark)| Some((*reach, text.strip_prefix(mark)?)));
        marked.unwrap_or((Self::Named, text))
    }
}

#[cfg(test)]
mod tests {
    use super::{Reach::*, *};

    #[test]
    fn a_reach_narrows_at_a_public_server_and_never_widens() {
        let [private, public] = ["10.0.0.1", "1.2.3.4"].map(|it| it.parse().ok());
        assert_eq!([private, public, None].map(|it| Named.after(it)), [Named, Public, Public]);
        assert_eq!([Public.after(private), Anywhere.after(public)], [Public, Anywhere]);
    }

    #[test]
    fn no_url_can_undo_its_mark() {
        for text in ["http://a/", "anywhere:http://a/", "/etc/passwd"] {
            assert_eq!(Reach::split(&Public.mark(text)), (Public, text));
        }
        assert_eq!(Anywhere.mark("/guide.xml"), "/guide.xml");
    }
}
