//! The reserved names of generated classes.

/// The class for link control and routing protocols.
pub(crate) const LINK_CLASS_NAME: &str = "other/link";
/// The class for all other traffic that matches no subscriber's prefix.
pub(crate) const UNLISTED_CLASS_NAME: &str = "other/unlisted";
/// The prefix of a site's class name, which lets a subscriber and a site have the same name.
pub(super) const SITE_NAME_PREFIX: &str = "site/";

/// Whether `name` is that of a built-in class, or has the prefix of a site class.
pub(super) fn is_reserved_name(name: &str) -> bool {
    name == LINK_CLASS_NAME || name == UNLISTED_CLASS_NAME || name.starts_with(SITE_NAME_PREFIX)
}
