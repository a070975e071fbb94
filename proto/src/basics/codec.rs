//! The one place that names bincode, so that a compatible fork can replace it.
//!
//! Every stored record and wire message is one version byte, then the value in bincode's
//! standard encoding (little-endian, variable-length integers).

use bincode::config::{self, Config};
use data_encoding::BASE64;
use serde::{Serialize, de::DeserializeOwned};

use super::limits::RESPONSE_BYTES;

const VERSION: u8 = 1;

/// Why bytes did not decode.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Written by another version of the format.
    #[error("it has format version {0}, and this Hindcast reads version {VERSION}")]
    Version(u8),
    /// Cut short, too long, or not this kind of value.
    #[error("it is malformed: {0}")]
    Malformed(String),
}

/// Without a limit, a length field of nine bytes makes bincode abort the process.
fn config() -> impl Config {
    config::standard().with_limit::<{ 4 * RESPONSE_BYTES }>()
}

/// Encodes a value behind the format version.
pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut bytes = vec![VERSION];
    bincode::serde::encode_into_std_write(value, &mut bytes, config())
        .expect("records hold only sized collections, and a Vec takes every write");
    bytes
}

/// Encodes a value in Base64.
pub(crate) fn encode_as_text<T: Serialize>(value: &T) -> String {
    BASE64.encode(&encode(value))
}

/// White space does not count, so the text survives being wrapped in a mail or an editor.
pub(crate) fn decode_from_text<T: DeserializeOwned>(text: &str) -> Option<T> {
    decode(&BASE64.decode(text.split_whitespace().collect::<String>().as_bytes()).ok()?).ok()
}

/// Decodes all of `bytes`. Unlike bincode itself, refuses trailing bytes.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    match bytes.split_first() {
        None => Err(Error::Malformed("no bytes".into())),
        Some((&VERSION, body)) => match bincode::serde::decode_from_slice(body, config()) {
            Ok((value, used)) if used == body.len() => Ok(value),
            Ok(_) => Err(Error::Malformed("trailing bytes".into())),
            Err(error) => Err(Error::Malformed(error.to_string())),
        },
        Some((&version, _)) => Err(Error::Version(version)),
    }
}

/// Eight bytes of the hash of a value's encoding.
pub fn digest(value: &impl Serialize) -> u64 {
    super::id::prefix(&super::id::Hash::of(&encode(value)).0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_huge_length_is_an_error_and_no_allocation() {
        let input = [VERSION, 253, 255, 255, 255, 255, 255, 255, 255, 127];
        assert!(decode::<bytes::Bytes>(&input).is_err());
        assert!(decode::<String>(&input).is_err());
        assert!(decode::<Vec<u64>>(&input).is_err());
    }

    #[test]
    fn other_versions_and_trailing_bytes_are_refused() {
        assert_eq!(decode::<u8>(&[1, 7]), Ok(7));
        assert_eq!(decode::<u8>(&[2, 7]), Err(Error::Version(2)));
        assert!(decode::<u8>(&[1, 7, 0]).is_err());
    }
}
