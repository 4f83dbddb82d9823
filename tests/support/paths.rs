//! Locates project files and external programs.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::prerequisites::skip_test;

/// Resolves `path` relative to the workspace root.
pub(crate) fn resolve_project_path(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// Lists the files with `extension` in `directory`, which is relative to the workspace root.
pub(crate) fn list_project_files(directory: &str, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(resolve_project_path(directory)).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|actual| actual == extension)).collect()
}

/// Searches `PATH` and the packages that `make test` unpacks for the program `name`. If it is absent, reports
/// the test as skipped and returns `None`.
pub(crate) fn find_program(name: &str) -> Option<PathBuf> {
    let directories = std::env::var_os("PATH").unwrap_or_default();
    let directories =
        std::env::split_paths(&directories).chain([resolve_project_path("target/unpacked/usr/bin")]);
    let found = directories.map(|directory| directory.join(name)).find(|path| path.is_file());
    found.or_else(|| {
        skip_test(&format!("{name}, which `make test` provides"));
        None
    })
}
