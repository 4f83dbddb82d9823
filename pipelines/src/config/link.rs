//! The values of the keys that describe a link's encapsulation: `overhead` and `framing`.

use std::{fmt, str::FromStr};

use fairswitch_units::{Size, serde_as_text};

pub(crate) use fairswitch_datapath::egress::Framing;

/// A port's `overhead`: the bytes added to each Ethernet frame's length when it is charged against a rate, such as 24
/// for the preamble, FCS and inter-frame gap. It is negative if the shaped link carries fewer bytes than the frame has
/// here, as when a later device strips a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Overhead(pub(crate) i64);

impl FromStr for Overhead {
    type Err = String;

    fn from_str(text: &str) -> Result<Overhead, String> {
        let Some(magnitude) = text.trim().strip_prefix('-') else {
            return text.parse().map(|size: Size| Overhead(size.0 as i64));
        };
        let size: Size = magnitude
            .parse()
            .map_err(|_| format!("{text:?} is not a negative size, such as -4 or \"-4B\""))?;
        Ok(Overhead(-(size.0 as i64)))
    }
}

impl fmt::Display for Overhead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}B", self.0)
    }
}

serde_as_text!(Overhead, "a size such as 24, -4 or \"-4B\"");
