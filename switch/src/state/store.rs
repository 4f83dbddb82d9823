//! Loads and stores the last accepted configuration, and reports storage failures to operators.

use std::path::Path;

use anyhow::Result;
use fairswitch_cli::TextFile;
use fairswitch_pipelines::stats::Report;
use sd_notify::NotifyState;

use super::{
    database::{Database, DatabaseCorrupt, DirectoryInUse, StoredConfig},
    truncation::reject_truncated_lists,
};

/// The optional state directory and its status. Storage errors are recorded for operators instead of returned, so that
/// they cannot stop forwarding.
pub(crate) struct StateStore {
    database: Option<Database>,
    /// Why the stored configuration runs instead of the configuration file, if it does.
    fallback_reason: Option<String>,
    /// The latest storage error.
    error: Option<String>,
    /// Whether the database may hold lists that `load_config` could not read, so that nothing was compared with them.
    has_unread_config: bool,
    /// The status text that was last sent to systemd.
    published_status: &'static str,
}

impl StateStore {
    /// Locks `directory` for the switch that runs `config_path`. Fails only if another switch holds the lock. If
    /// `directory` is `None`, nothing is loaded or stored.
    pub(crate) fn open(directory: Option<&Path>, config_path: &Path) -> Result<StateStore> {
        let mut database = directory.map(|directory| Database::new(directory, config_path));
        // Any other failure recurs in `load_config`, which records it.
        if let Some(database) = &mut database
            && let Err(error) = database.lock_directory()
            && error.is::<DirectoryInUse>()
        {
            return Err(error);
        }
        Ok(StateStore {
            database,
            fallback_reason: None,
            error: None,
            has_unread_config: false,
            published_status: "",
        })
    }

    /// Returns the last accepted configuration, if one is stored and readable. A read error is logged and recorded.
    pub(crate) fn load_config(&mut self) -> Option<StoredConfig> {
        let result = self.database.as_mut()?.load_config();
        self.has_unread_config = result.as_ref().is_err_and(|error| !error.is::<DatabaseCorrupt>());
        result.inspect_err(|error| self.record_error(error)).ok()?
    }

    /// Stores `file` with its lists. With `force`, also overwrites a database that belongs to another configuration
    /// path. Without `force`, lists that [`StateStore::load_config`] failed to read are overwritten only after the
    /// truncation check against `file`.
    pub(crate) fn store_config(&mut self, file: &TextFile, force: bool) {
        // A damaged database has been renamed, so the second attempt creates a new one.
        for _ in 0..2 {
            let Err(error) = self.try_store(file, force) else { return };
            self.record_error(&error);
            if !error.is::<DatabaseCorrupt>() {
                return;
            }
        }
    }

    /// Makes one attempt to store `file`. `force` is as for [`StateStore::store_config`].
    fn try_store(&mut self, file: &TextFile, force: bool) -> Result<()> {
        let Some(database) = &mut self.database else { return Ok(()) };
        if self.has_unread_config
            && !force
            && let Some(stored) = database.load_config()?
        {
            reject_truncated_lists(stored.file.lists(), file.lists())?;
        }
        database.store_config(file, force)?;
        if std::mem::take(&mut self.has_unread_config) {
            self.error = None;
        }
        Ok(())
    }

    /// Records that the configuration of `accepted_at` runs because the present one was rejected with `rejection`.
    pub(crate) fn record_fallback(&mut self, accepted_at: &str, rejection: &anyhow::Error) {
        let reason = format!("it dates from {accepted_at} UTC, and the start rejected {rejection:#}");
        tracing::error!("running the last accepted configuration: {reason}");
        self.fallback_reason = Some(reason);
    }

    /// Ends any fallback and stores `file`, which a reload has applied. `force` is as for [`StateStore::store_config`].
    /// Returns a warning if the storage failed.
    pub(crate) fn record_reload(&mut self, file: &TextFile, force: bool) -> Option<String> {
        self.fallback_reason = None;
        self.error = None;
        self.store_config(file, force);
        self.publish_status();
        self.error.as_ref().map(|error| format!("the reload is applied, but storing it failed: {error}"))
    }

    /// Sets the fields of `report` that describe the state.
    pub(crate) fn annotate_report(&self, report: &mut Report) {
        report.fallback_reason.clone_from(&self.fallback_reason);
        report.state_error.clone_from(&self.error);
    }

    /// Updates the text in `systemctl status`. Any local user can read it, so it quotes nothing from the files.
    pub(crate) fn publish_status(&mut self) {
        let status = match (&self.fallback_reason, &self.error) {
            (Some(_), _) => "Running the last accepted configuration: see `fairswitch ctl stats`",
            (None, Some(_)) => "The state directory has failed: see `fairswitch ctl stats`",
            (None, None) => "",
        };
        if status == self.published_status {
            return;
        }
        self.published_status = status;
        if let Err(error) = sd_notify::notify(false, &[NotifyState::Status(status)]) {
            tracing::warn!("cannot send the status to the service manager: {error}");
        }
    }

    /// Records `error`, and logs it unless it repeats the previous error.
    fn record_error(&mut self, error: &anyhow::Error) {
        let message = format!("{error:#}");
        if self.error.as_ref() != Some(&message) {
            tracing::error!("the state directory has failed: {message}");
        }
        self.error = Some(message);
    }
}
