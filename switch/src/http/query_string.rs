//! Parses the query string of a URL.

use hyper::StatusCode;

use super::reply::HttpReply;

/// The query string of a request. Unknown parameters are ignored, because a scraper may be configured to send any.
#[derive(Clone, Copy)]
pub(super) struct QueryString<'a>(&'a str);

impl<'a> QueryString<'a> {
    /// Wraps `query`, the percent-encoded text after the `?` of a URL.
    pub(super) fn new(query: &'a str) -> Self {
        QueryString(query)
    }
    /// Returns the decoded value of the last parameter called `name`.
    pub(super) fn get_parameter(self, name: &str) -> Option<String> {
        let matching_pairs = form_urlencoded::parse(self.0.as_bytes()).filter(|(key, _)| key == name);
        matching_pairs.last().map(|(_, value)| value.into_owned())
    }

    /// Returns `true` if the parameter `name` equals `alternative`, and `false` if it is absent or equals `default`.
    /// Any other value gives a 400 reply.
    pub(super) fn parse_binary_option(
        self,
        name: &str,
        [default, alternative]: [&str; 2],
    ) -> Result<bool, HttpReply> {
        match self.get_parameter(name) {
            Some(value) if value != default && value != alternative => Err(HttpReply::from_error(
                StatusCode::BAD_REQUEST,
                &format!("`{name}` is `{default}` or `{alternative}`, not {value:?}."),
            )),
            value => Ok(value.is_some_and(|value| value == alternative)),
        }
    }
}
