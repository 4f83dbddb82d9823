//! Locates the state directory, even for a configuration file that does not parse.
//!
//! That directory stores the last accepted configuration, which a start uses if the current file is rejected.

use std::path::{Path, PathBuf};

use fairswitch_pipelines::Config;

/// A longer line cannot be a key with a path, and is not parsed.
const MAX_LINE_BYTES: usize = 16 << 10;

/// Returns `state_directory` from `config` or, if parsing failed (`config` is `None`), from the lines of the file's
/// `text`. A relative value is resolved against the directory of `config_path`. Without the key, returns the first
/// non-empty path in systemd's `$STATE_DIRECTORY`, or else `None`: the switch then stores no state.
pub(crate) fn find_state_directory(
    config_path: &Path,
    text: Option<&str>,
    config: Option<&Config>,
) -> Option<PathBuf> {
    let configured = match config {
        Some(config) => config.switch.state_directory.clone(),
        None => text.and_then(|text| text.lines().find_map(parse_directory_line)),
    };
    if let Some(directory) = configured {
        return Some(config_path.with_file_name("").join(directory));
    }
    // systemd separates several directories with colons.
    std::env::split_paths(&std::env::var_os("STATE_DIRECTORY")?).find(|path| !path.as_os_str().is_empty())
}

/// Returns the `state_directory` value that `line` sets, if any. The line is parsed as a TOML document by itself, so
/// that a syntax error elsewhere cannot hide the key.
fn parse_directory_line(line: &str) -> Option<PathBuf> {
    if line.len() > MAX_LINE_BYTES || !line.contains("state_directory") {
        return None;
    }
    let table = toml::Value::Table(line.parse().ok()?);
    table.get("switch").unwrap_or(&table).get("state_directory")?.as_str().map(PathBuf::from)
}
