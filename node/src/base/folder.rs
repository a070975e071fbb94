//! The node's own files in the data folder: identity, API token, and where it can be reached.

use std::{fs, io::ErrorKind, path::Path};

use data_encoding::HEXLOWER;
use hindcast_proto::basics::signed::SecretKey;
use hindcast_storage::{Records, write_private};
use libp2p::identity::Keypair;

use super::error::{Error, Result};

const IDENTITY: &str = "identity";
pub(crate) const TOKEN: &str = "token";
pub(crate) const VIEWING_TOKEN: &str = "viewing-token";
const ENDPOINT: &str = "http";
/// For downloads and clips that are being made. It is emptied at every start.
pub(crate) const INCOMING: &str = "incoming";
pub(crate) const PEERS: &str = "peers";

/// How a command reaches a node.
#[derive(Clone)]
pub struct Endpoint {
    /// The base URL.
    pub url: String,
    /// The API token.
    pub token: String,
}

impl Endpoint {
    /// A node at a URL.
    pub fn new(url: &str, token: &str) -> Self {
        Self { url: url.trim().trim_end_matches('/').into(), token: token.trim().into() }
    }

    /// The node that is running on a data folder, if one is.
    pub fn find(data: &Path) -> std::io::Result<Option<Self>> {
        let read = || {
            // A killed node leaves its URL behind, and another program may have that port by now.
            if fs::File::open(data.join("lock"))?.try_lock_shared().is_ok() {
                return Ok(None);
            }
            let url = fs::read_to_string(data.join(ENDPOINT))?;
            Ok(Some(Self::new(&url, &fs::read_to_string(data.join(TOKEN))?)))
        };
        read().or_else(
            |error: std::io::Error| {
                if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) }
            },
        )
    }

    pub(crate) fn advertise(&self, data: &Path) -> Result<()> {
        Ok(write_private(&data.join(ENDPOINT), format!("{}\n", self.url).as_bytes())?)
    }

    /// Returns whether one was advertised, which at a start shows that the last node was killed.
    pub(crate) fn retract(data: &Path) -> bool {
        fs::remove_file(data.join(ENDPOINT)).is_ok()
    }
}

fn text_as<T>(bytes: &[u8], parse: impl Fn(&str) -> Option<T>) -> Option<T> {
    parse(hindcast_proto::basics::text::decode(bytes).trim())
}

/// Reads a secret, or makes one of 32 random bytes in hexadecimal.
fn secret<T>(records: &Records, path: &Path, parse: impl Fn(&str) -> Option<T>) -> Result<T> {
    if let Some(secret) = records.read_secret(path, |it| text_as(it, &parse))? {
        return Ok(secret);
    }
    new_secret(records, path, parse)
}

fn new_secret<T>(records: &Records, path: &Path, parse: impl Fn(&str) -> Option<T>) -> Result<T> {
    let secret = HEXLOWER.encode(&rand::random::<[u8; 32]>());
    records.write(path, format!("{secret}\n").as_bytes())?;
    parse(&secret).ok_or_else(|| Error::Unavailable(format!("cannot make {}", path.display())))
}

/// Reads a JSON file that the node keeps with a copy, and mends it. With none, it gives the default.
pub(crate) fn mend_json<T: serde::de::DeserializeOwned + Default>(
    records: &Records,
    path: &Path,
) -> Result<T> {
    Ok(records.read(path, |bytes| serde_json::from_slice(bytes).ok())?.unwrap_or_default())
}

/// Reads a file that the node wrote, or gives the default if there is none.
pub(crate) fn read_json<T: serde::de::DeserializeOwned + Default>(path: &Path) -> Result<T> {
    use hindcast_storage::Error::{Damaged, Io};
    match fs::read(path) {
        Ok(bytes) => Ok(serde_json::from_slice(&bytes)
            .map_err(|error| Damaged(path.into(), format!("{error}; restore it or delete it")))?),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(T::default()),
        Err(error) => Err(Io(path.into(), error).into()),
    }
}

pub(crate) fn identity(records: &Records, data: &Path) -> Result<Keypair> {
    let parse =
        |text: &str| Keypair::ed25519_from_bytes(HEXLOWER.decode(text.as_bytes()).ok()?).ok();
    let path = data.join(IDENTITY);
    let was_there = path.exists();
    if let Some(key) = records.read_secret(&path, |it| text_as(it, parse))? {
        return Ok(key);
    } else if was_there {
        records.note(&path, "is made anew, so this node has another peer id");
    }
    new_secret(records, &path, parse)
}

/// A node's identity, as a key that signs records.
pub(crate) fn signing_key(identity: &Keypair) -> Result<SecretKey> {
    let seed = identity
        .clone()
        .try_into_ed25519()
        .ok()
        .and_then(|it| it.secret().as_ref().try_into().ok());
    seed.map(SecretKey::from_seed)
        .ok_or(Error::Invalid("the node's identity is no Ed25519 key".into()))
}

/// The peer id of the node on a data folder, running or not. A new folder gets its identity now.
pub fn peer_id(data: &Path) -> Result<libp2p::PeerId> {
    hindcast_storage::create_private_folder(data)?;
    Ok(identity(&Records::new(data), data)?.public().to_peer_id())
}

pub(crate) fn token(records: &Records, data: &Path, name: &str) -> Result<String> {
    // A viewing token goes into URLs and playlists as it is.
    let is_plain = |c: char| match name {
        TOKEN => !c.is_control(),
        _ => c.is_ascii_alphanumeric() || "-_".contains(c),
    };
    let parse = |text: &str| (text.len() >= 16 && text.chars().all(is_plain)).then(|| text.into());
    secret(records, &data.join(name), parse)
}

/// The first line of a mark. Each further one is a data folder that has been in use.
const MARK: &str = "# Data folders of Hindcast that have been in use\n";

/// What a mark has, and the line of a data folder. A file that is something else is refused, and so never written over.
fn read_mark(mark: &Path, data: &Path) -> Result<(String, String)> {
    let invalid = |why: &dyn std::fmt::Display| {
        Error::Invalid(format!("--data-mark: {}: {why}", mark.display()))
    };
    let [own, data] = [mark, data].map(|it| std::path::absolute(it).unwrap_or(it.into()));
    let text = match std::fs::read_to_string(mark) {
        _ if own.starts_with(&data) => Err(invalid(&"it must be outside the data folder")),
        Ok(text) if text.starts_with(MARK) => Ok(text),
        Ok(_) => Err(invalid(&"it is another file; name one that does not exist yet")),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(MARK.into()),
        Err(error) => Err(invalid(&error)),
    };
    Ok((text?, format!("{:?}", data.components().collect::<std::path::PathBuf>())))
}

/// Refuses a data folder that a mark says has been in use, and that has nothing now, as when its disk is not mounted.
pub(crate) fn check_mark(mark: &Path, data: &Path) -> Result<()> {
    let (text, line) = read_mark(mark, data)?;
    let is_empty = !["format", "format.copy", "identity"].iter().any(|it| data.join(it).exists());
    match is_empty && text.lines().any(|it| it == line) {
        true => Err(Error::Conflict(format!(
            "the data folder {} has been in use, and is empty now; mount its disk, or delete {} to begin anew",
            data.display(),
            mark.display()
        ))),
        false => Ok(()),
    }
}

pub(crate) fn write_mark(mark: &Path, data: &Path) -> Result<()> {
    let (text, line) = read_mark(mark, data)?;
    if text.lines().all(|it| it != line) {
        hindcast_storage::write_private(mark, format!("{}\n{line}\n", text.trim_end()).as_bytes())?;
    }
    Ok(())
}
