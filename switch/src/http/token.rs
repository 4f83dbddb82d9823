//! The status page's access token. It is the first segment of the page's path, so relative links carry it. A cookie
//! would also be sent to every other port of the same host, where another user may listen.

use std::{fmt, io};

use subtle::ConstantTimeEq;

/// 128 random bits in hexadecimal. It has no `Debug`, which keeps it out of logs.
pub(super) struct AccessToken(String);

impl AccessToken {
    pub(super) fn generate() -> io::Result<AccessToken> {
        let mut bytes = [0; 16];
        getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(AccessToken(format!("{:032x}", u128::from_ne_bytes(bytes))))
    }

    /// Returns the remainder of `path` after a leading `/TOKEN`, or `None` without that prefix. The comparison takes
    /// constant time.
    pub(super) fn strip_from_path<'a>(&self, path: &'a str) -> Option<&'a str> {
        let (candidate, remainder) = path.strip_prefix('/')?.split_at_checked(self.0.len())?;
        bool::from(candidate.as_bytes().ct_eq(self.0.as_bytes())).then_some(remainder)
    }
}

impl fmt::Display for AccessToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
