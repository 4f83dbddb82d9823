//! Skips tests whose prerequisites are missing outside CI. The end-to-end tests include this file too.

use std::{
    io::Write,
    path::{Path, PathBuf},
};

/// Reports that the current test is skipped because `prerequisite` is missing. In CI, it fails the test instead.
pub(crate) fn skip_test(prerequisite: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var_os("CI").is_none_or(|ci| ci != "true"), "{test} needs {prerequisite}");
    std::io::stderr().write_all(format!("skipped {test}: it needs {prerequisite}\n").as_bytes()).unwrap();
}

/// Returns the directory of public packet captures, which are not part of the project, or `None` after reporting a
/// skip.
pub(crate) fn find_capture_directory() -> Option<PathBuf> {
    let default_directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/captures");
    let directory = std::env::var_os("FAIRSWITCH_CAPTURES").map_or(default_directory, PathBuf::from);
    if directory.as_os_str() == "none" {
        std::io::stderr()
            .write_all(b"skipped a test: FAIRSWITCH_CAPTURES says that there are no captures\n")
            .unwrap();
    } else if !directory.is_dir() {
        skip_test("a directory of captures in FAIRSWITCH_CAPTURES");
    }
    directory.is_dir().then_some(directory)
}
