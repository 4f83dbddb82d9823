//! The error for invalid input, which gives exit status 2.

use std::fmt;

/// An error that is caused by the user's input.
#[derive(Debug)]
struct InvalidInput(String);

impl fmt::Display for InvalidInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for InvalidInput {}

/// Returns an error with `message` that gives exit status 2. Any other error gives status 1.
pub fn make_input_error(message: impl fmt::Display) -> anyhow::Error {
    InvalidInput(message.to_string()).into()
}

/// Whether `error` came from [`make_input_error`].
pub fn is_input_error(error: &anyhow::Error) -> bool {
    error.is::<InvalidInput>()
}
