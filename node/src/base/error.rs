//! What can go wrong, in words for the user.

use hindcast_proto::{records::channel::Invalid, vod::item::Malformed};

/// Why a node could not start, or could not do what it was asked.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request makes no sense as it stands.
    #[error("{0}")]
    Invalid(String),
    /// No such channel, or nothing recorded at that time.
    #[error("{0}")]
    NotFound(String),
    /// The request clashes with how things are.
    #[error("{0}")]
    Conflict(String),
    /// The token is missing or wrong.
    #[error("{0}")]
    Unauthorised(String),
    /// It takes a grant that is missing or no longer good.
    #[error("{0}")]
    Forbidden(String),
    /// No peer could supply what was needed, or the node is at a limit.
    #[error("{0}")]
    Unavailable(String),
    /// The data folder failed.
    #[error(transparent)]
    Storage(#[from] hindcast_storage::Error),
}

impl Error {
    /// A socket could not be bound to the address that `flag` names.
    pub(crate) fn bind(
        address: &impl std::fmt::Display,
        error: &std::io::Error,
        flag: &str,
    ) -> Self {
        Self::Conflict(match error.kind() {
            std::io::ErrorKind::AddrInUse => {
                format!(
                    "the port of {address} is already in use; stop what has it, or choose another with {flag}"
                )
            }
            _ => format!("cannot listen on {address}: {error}; check {flag}"),
        })
    }
}

/// The deepest cause of an error, which is the one that says what happened.
pub(crate) fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::Invalid(invalid.to_string())
    }
}

impl From<Malformed> for Error {
    fn from(malformed: Malformed) -> Self {
        Self::Invalid(malformed.to_string())
    }
}

pub(crate) type Result<T> = std::result::Result<T, Error>;
