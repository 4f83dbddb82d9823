//! Reads the text files that users supply: configurations, scenarios and CSV lists.
//!
//! A list is a file of subscribers or classes that a configuration names. A template generates classes.

use std::{
    collections::BTreeMap,
    fs::{self, File, Metadata},
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use fairswitch_pipelines::{Config, ConfigError, PortConfig, explain::ConfigSource, text};

use crate::error::make_input_error;

const MAX_FILE_BYTES: u64 = 128 << 20;

/// The text of each list that a configuration has read, by the name that it uses for the list.
pub type ListContents = BTreeMap<PathBuf, String>;

/// The metadata that changes when a file is written or replaced.
#[derive(PartialEq)]
struct FileVersion {
    inode: u64,
    length: u64,
    modified_at: (i64, i64),
}

impl FileVersion {
    fn new(metadata: &Metadata) -> FileVersion {
        FileVersion {
            inode: metadata.ino(),
            length: metadata.len(),
            modified_at: (metadata.mtime(), metadata.mtime_nsec()),
        }
    }
}

/// A decoded text file, which can format errors with its path and line numbers.
pub struct TextFile {
    path: PathBuf,
    text: String,
    /// The files that its templates and its `[subscribers]` have read.
    lists: ListContents,
    /// The version of each regular file, this one included, from just before it was read.
    versions: Vec<(PathBuf, FileVersion)>,
    /// Whether it comes from the state directory, so that `lists` is complete and no file is read.
    is_stored: bool,
}

impl TextFile {
    /// Reads a file in any encoding that [`text::decode_text`] knows.
    pub fn read(path: &Path) -> Result<TextFile> {
        let make_error =
            |cause: &dyn std::fmt::Display| make_input_error(format!("{}: {cause}", path.display()));
        let mut bytes = Vec::new();
        let file = File::open(path).map_err(|error| make_error(&error))?;
        let metadata = file.metadata().map_err(|error| make_error(&error))?;
        file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|error| make_error(&error))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(make_error(&format_args!(
                "the file is larger than the limit of {} MiB",
                MAX_FILE_BYTES >> 20
            )));
        }
        let text = text::decode_text(&bytes).map_err(|cause| make_error(&cause))?;
        let mut versions = Vec::new();
        if metadata.is_file() {
            versions.push((path.into(), FileVersion::new(&metadata)));
        }
        Ok(TextFile { path: path.into(), text, lists: ListContents::new(), versions, is_stored: false })
    }

    /// Restores the file at `path` from its stored `text` and `lists`.
    pub fn from_stored(path: &Path, text: String, lists: ListContents) -> TextFile {
        TextFile { path: path.into(), text, lists, versions: Vec::new(), is_stored: true }
    }

    /// Parses the text as a configuration, without expanding its templates.
    pub fn parse_config(&self) -> Result<Config> {
        Config::parse(&self.text).map_err(|error| self.make_input_error(error))
    }

    /// The lists that have been read so far.
    pub fn lists(&self) -> &ListContents {
        &self.lists
    }

    /// The file's text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Where the file was read from.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns the paths of this file and of the lists that have been read so far.
    pub fn list_paths(&self) -> Vec<PathBuf> {
        std::iter::once(self.path.clone())
            .chain(self.lists.keys().map(|name| self.resolve_list_path(name)))
            .collect()
    }

    /// Expands the class templates of `ports`, which were parsed from this file. CSV paths are relative to its
    /// directory.
    pub fn expand_templates(&mut self, ports: &mut [PortConfig]) -> Result<(), ConfigError> {
        for index in 0..ports.len() {
            ports[index]
                .expand_templates(&mut |name| self.read_list_file(name))
                .and_then(|()| PortConfig::check_total_classes(ports))
                .map_err(|error| error.with_list_entry("port", index, &ports[index].name))?;
        }
        Ok(())
    }

    /// Expands the class templates and the `[subscribers]` table of `config`, which was parsed from this file.
    pub fn expand_config(&mut self, config: &mut Config) -> Result<(), ConfigError> {
        self.expand_templates(&mut config.ports)?;
        config.expand_subscribers(&mut |name| self.read_list_file(name))
    }

    fn resolve_list_path(&self, name: &Path) -> PathBuf {
        self.path.with_file_name("").join(name)
    }

    /// Returns the text of the list `name`, relative to this file's directory. The text is cached in `lists`, so that
    /// all users see the version that is checked and stored. A file from the state directory uses only that cache.
    fn read_list_file(&mut self, name: &Path) -> Result<String, String> {
        if let Some(text) = self.lists.get(name) {
            return Ok(text.clone());
        }
        if self.is_stored {
            return Err(format!("{} is not in the state directory", name.display()));
        }
        let list_file = TextFile::read(&self.resolve_list_path(name)).map_err(|error| error.to_string())?;
        self.versions.extend(list_file.versions);
        self.lists.insert(name.into(), list_file.text.clone());
        Ok(list_file.text)
    }

    /// Fails if this file or one of its lists has changed since it was opened. A retry may succeed, so the error is
    /// not an input error, after which systemd would not restart the switch.
    fn verify_unchanged(&self) -> Result<()> {
        for (path, version) in &self.versions {
            ensure!(
                fs::metadata(path).is_ok_and(|metadata| FileVersion::new(&metadata) == *version),
                "{} changed while it was read: try again once it is complete",
                path.display()
            );
        }
        Ok(())
    }

    /// Converts the file to the source in which `explain` locates rules.
    pub fn into_source(self) -> ConfigSource {
        self.into_source_and_lists().0
    }

    /// Returns the source in which `explain` locates rules, and the lists that have been read.
    pub fn into_source_and_lists(self) -> (ConfigSource, ListContents) {
        (ConfigSource::new(self.path.display().to_string(), self.text), self.lists)
    }

    /// The message of `error`, with this file's name and the line.
    pub fn format_error(&self, error: &ConfigError) -> String {
        error.format_with_source(&self.path.display().to_string(), &self.text)
    }

    /// Returns `error`, with this file's name and the line, as an error that gives exit status 2.
    pub fn make_input_error(&self, error: ConfigError) -> anyhow::Error {
        make_input_error(self.format_error(&error))
    }
}

/// The arguments that name a configuration.
#[derive(Clone, Debug, clap::Args)]
pub struct ConfigArgs {
    /// The configuration file
    pub config: PathBuf,
    /// Use this discipline on every port, or on one, overriding the file
    #[arg(long, value_name = "[PORT=]NAME")]
    scheduler: Vec<String>,
}

impl ConfigArgs {
    /// Reads and parses the file, expands its templates and `[subscribers]`, and applies `--scheduler`.
    pub fn load_config(&self) -> Result<(Config, TextFile)> {
        let mut file = TextFile::read(&self.config)?;
        let mut config = file.parse_config()?;
        self.finalize_config(&mut config, &mut file)?;
        Ok((config, file))
    }

    /// Expands the templates of `config`, which was parsed from `file`, and applies `--scheduler`. Reads the lists into
    /// `file`, and fails if any file changed while it was read.
    pub fn finalize_config(&self, config: &mut Config, file: &mut TextFile) -> Result<()> {
        let result = file.expand_config(config);
        file.verify_unchanged()?;
        result.map_err(|error| file.make_input_error(error))?;
        self.apply_scheduler_overrides(config)
    }

    /// Applies `--scheduler`.
    pub fn apply_scheduler_overrides(&self, config: &mut Config) -> Result<()> {
        config
            .apply_scheduler_overrides(&self.scheduler)
            .map_err(|error| make_input_error(format!("--scheduler: {error}")))
    }
}
