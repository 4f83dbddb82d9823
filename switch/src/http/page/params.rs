//! The query parameters of the status page's URL.

use fairswitch_pipelines::stats::ClassQuery;

use crate::http::{query_string::QueryString, reply::HttpReply};

/// The maximum number of classes in a list by default.
const SHORT_LIST_LIMIT: usize = 25;
/// The maximum number of classes in a list with `lists=long`.
pub(super) const LONG_LIST_LIMIT: usize = 2_000;

/// The parsed parameters `port`, `search` and `lists`.
#[derive(Clone)]
pub(super) struct PageParams {
    pub(super) port: Option<String>,
    /// A class name, a part of one, or an IP address.
    pub(super) search: Option<String>,
    pub(super) has_long_lists: bool,
}

impl PageParams {
    /// Parses `query`, ignoring a blank `search`. An invalid `lists` value gives a 400 reply.
    pub(super) fn parse(query: QueryString<'_>) -> Result<PageParams, HttpReply> {
        Ok(PageParams {
            port: query.get_parameter("port"),
            search: query.get_parameter("search").filter(|search| !search.trim().is_empty()),
            has_long_lists: query.parse_binary_option("lists", ["short", "long"])?,
        })
    }

    /// Returns the parameters of the page that shows the class `class_name` on the port `port_name`.
    pub(super) fn for_class(port_name: &str, class_name: &str) -> PageParams {
        PageParams { port: Some(port_name.into()), search: Some(class_name.into()), has_long_lists: false }
    }

    /// Returns the query for the page's class lists, including history.
    pub(super) fn to_query(&self) -> ClassQuery {
        let mut query = ClassQuery::default();
        query.port = self.port.clone();
        query.search = self.search.clone();
        query.is_top_level_only = true;
        query.history = true;
        query.limit = Some(if self.has_long_lists { LONG_LIST_LIMIT } else { SHORT_LIST_LIMIT });
        query
    }

    /// Returns a relative URL that consists of these parameters.
    pub(super) fn to_url(&self) -> String {
        let lists = self.has_long_lists.then(|| "long".to_owned());
        let parameters = [("port", &self.port), ("search", &self.search), ("lists", &lists)];
        let pairs = parameters.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        format!("?{}", form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish())
    }
}
