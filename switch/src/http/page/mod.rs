//! The status page. The switch renders all of its HTML, and `page.js` fetches the page again every two seconds.

mod handler;
mod params;
mod plot;
mod view;

pub(super) use self::handler::{find_asset, handle_page_request};
