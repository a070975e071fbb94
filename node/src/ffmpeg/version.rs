//! Which ffmpeg is installed.

use std::{ops::RangeInclusive, time::Duration};

use tokio::{process::Command, sync::OnceCell};

use super::child::Child;
use crate::base::error::{Error, Result};

const DEADLINE: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    /// As it calls itself, such as `5.1.6-0+deb12u1` or `N-118000-g1234`.
    pub name: String,
    /// A build from git has none, and is taken for the newest.
    number: Option<(u32, u32)>,
}

impl Version {
    /// Those that the tests are run with.
    pub const TESTED: RangeInclusive<(u32, u32)> = (5, 1)..=(9, u32::MAX);

    /// Asks it once. Fails if there is none.
    pub async fn find() -> Result<&'static Self> {
        static FOUND: OnceCell<Version> = OnceCell::const_new();
        let ask = async || {
            let mut command = Command::new("ffmpeg");
            command.arg("-version");
            let text = Child::start(command).await?.finish(&[], 1 << 16, DEADLINE).await;
            let text =
                text.map_err(|why| Error::Unavailable(format!("ffmpeg does not run: {why}")))?;
            Ok(Self::of(&String::from_utf8_lossy(&text)))
        };
        FOUND.get_or_try_init(ask).await
    }

    fn of(banner: &str) -> Self {
        let name = banner.split_whitespace().nth(2).unwrap_or("unknown");
        let mut parts = name.trim_start_matches('n').split(['.', '-']).map(|it| it.parse().ok());
        let number = parts
            .next()
            .flatten()
            .filter(|it| *it < 1000)
            .map(|it| (it, parts.next().flatten().unwrap_or(0)));
        Self { name: name.escape_debug().to_string(), number }
    }

    pub fn is_old(&self) -> bool {
        self.number.is_some_and(|it| it < *Self::TESTED.start())
    }

    pub fn is_tested(&self) -> bool {
        self.number.is_some_and(|it| Self::TESTED.contains(&it))
    }

    /// An option as this version calls it. `-fps_mode` came with 5.1, and `-vsync` went with 9.
    pub(super) fn spell<'a>(&self, option: &'a std::ffi::OsStr) -> &'a std::ffi::OsStr {
        if option == "-fps_mode" && self.is_old() { "-vsync".as_ref() } else { option }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_read_as_distributions_write_them() {
        let judge = |name| {
            Some(Version::of(&format!("ffmpeg version {name} Copyright")))
                .map(|it| (it.is_old(), it.is_tested()))
        };
        assert_eq!(["5.1.6-0+deb12u1", "n7.1", "9"].map(judge), [Some((false, true)); 3]);
        assert_eq!(
            ["N-118000-g1234", "2026-01-05-git", "10.0"].map(judge),
            [Some((false, false)); 3]
        );
        assert_eq!(judge("4.4.2-0ubuntu0.22.04.1"), Some((true, false)));
    }
}
