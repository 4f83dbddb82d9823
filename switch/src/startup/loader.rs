//! Selects the configuration to start with: the current files, or their last accepted version if they are rejected.
//!
//! A list is a CSV or JSON file of subscribers or classes that the configuration names.

use anyhow::Result;
use fairswitch_cli::{ConfigArgs, TextFile};
use fairswitch_pipelines::Config;

use super::reexec::read_inherited_rejection;
use crate::{
    control::Reloader,
    state::{StateStore, StoredConfig, find_state_directory, reject_truncated_lists},
};

/// Holds the state directory and the fallback configuration until the switch has started.
pub(super) struct StartupLoader {
    args: ConfigArgs,
    force: bool,
    state: StateStore,
    /// The last accepted configuration. A fallback consumes it.
    stored: Option<StoredConfig>,
    is_fallback: bool,
}

impl StartupLoader {
    /// Loads the files that `args` names, or the stored ones if those are rejected. `force` accepts a truncated list.
    /// Also locks the state directory.
    pub(super) fn load(args: ConfigArgs, force: bool) -> Result<(StartupLoader, Config, TextFile)> {
        let parsed = TextFile::read(&args.config).map(|file| (file.parse_config(), file));
        let directory = match &parsed {
            Ok((config, file)) => find_state_directory(&args.config, Some(file.text()), config.as_ref().ok()),
            Err(_) => find_state_directory(&args.config, None, None),
        };
        let mut state = StateStore::open(directory.as_deref(), &args.config)?;
        let mut loader =
            StartupLoader { stored: state.load_config(), args, force, state, is_fallback: false };
        let loaded = match read_inherited_rejection() {
            Some(rejection) => Err(rejection),
            None => parsed.and_then(|(config, file)| loader.finalize_config(config?, file)),
        };
        let (config, file) = loaded.or_else(|rejection| loader.fall_back(rejection))?;
        Ok((loader, config, file))
    }

    /// Returns the stored files, unless there are none or they are in use already.
    pub(super) fn get_unused_stored_file(&self) -> Option<&TextFile> {
        self.stored.as_ref().map(|stored| &stored.file)
    }

    /// Whether the stored configuration has replaced the present one.
    pub(super) fn is_fallback(&self) -> bool {
        self.is_fallback
    }

    /// Completes a successful start with `config`, which was parsed from `file`. Stores `file` unless it is the
    /// fallback, and returns the reloader.
    pub(super) fn finish(mut self, config: Config, file: TextFile) -> Reloader {
        if !self.is_fallback {
            self.state.store_config(&file, self.force);
        }
        self.state.publish_status();
        Reloader::new(self.args, config, file, self.state)
    }

    /// Completes `config` from the command line and the lists that `file` names. Rejects a truncated list unless
    /// `force` is set.
    fn finalize_config(&self, mut config: Config, mut file: TextFile) -> Result<(Config, TextFile)> {
        self.args.finalize_config(&mut config, &mut file)?;
        if let Some(stored) = &self.stored
            && !self.force
        {
            reject_truncated_lists(stored.file.lists(), file.lists())?;
        }
        Ok((config, file))
    }

    /// Consumes and returns the stored configuration, and records the fallback. Returns `rejection`, the error of the
    /// current files, if none is stored or it is rejected too.
    fn fall_back(&mut self, rejection: anyhow::Error) -> Result<(Config, TextFile)> {
        let Some(StoredConfig { mut file, accepted_at }) = self.stored.take() else { return Err(rejection) };
        let result = file.parse_config().and_then(|mut config| {
            self.args.finalize_config(&mut config, &mut file)?;
            Ok((config, file))
        });
        match result {
            Ok(value) => {
                self.is_fallback = true;
                self.state.record_fallback(&accepted_at, &rejection);
                Ok(value)
            }
            Err(error) => {
                tracing::warn!("cannot start with the last accepted configuration either: {error:#}");
                Err(rejection)
            }
        }
    }
}
