//! The SQLite database in the state directory, and the lock that restricts the directory to one switch.

use std::{
    ffi::OsStr,
    fmt,
    fs::{self, DirBuilder, File},
    io,
    os::unix::{
        ffi::OsStrExt,
        fs::{DirBuilderExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use fairswitch_cli::{ListContents, TextFile};
use rusqlite::{Connection, ErrorCode, OptionalExtension, Transaction, params};
use rustix::{
    fs::{FlockOperation, flock},
    io::Errno,
};

/// The statement at index N takes the schema from version N to N + 1. `PRAGMA user_version` holds the version.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE config (
        id INTEGER PRIMARY KEY CHECK (id = 1),
        path BLOB NOT NULL,
        text TEXT NOT NULL,
        checksum INTEGER NOT NULL,
        accepted_at TEXT NOT NULL
    );
    CREATE TABLE list (name TEXT PRIMARY KEY, text TEXT NOT NULL);
"];
/// How long the control thread waits for another program, such as a backup, to release the database.
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);

/// The error for a state directory that another process has locked. Holds the directory's path.
#[derive(Debug)]
pub(super) struct DirectoryInUse(PathBuf);

impl fmt::Display for DirectoryInUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "another switch is using {}: stop it, or choose another `state_directory`",
            self.0.display()
        )
    }
}

impl std::error::Error for DirectoryInUse {}

/// Marks the error for a database whose content is invalid.
#[derive(Debug)]
pub(super) struct DatabaseCorrupt;

impl fmt::Display for DatabaseCorrupt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the database is damaged")
    }
}

impl std::error::Error for DatabaseCorrupt {}

/// A configuration that was read from the database.
pub(crate) struct StoredConfig {
    pub(crate) file: TextFile,
    /// The date and time, in UTC.
    pub(crate) accepted_at: String,
}

/// The database in a state directory. Each operation opens a new connection, so operations succeed again as soon as an
/// operator has repaired the directory.
pub(super) struct Database {
    directory: PathBuf,
    /// The absolute path of the switch's configuration file, which identifies the switch.
    config_path: PathBuf,
    lock: Option<File>,
}

impl Database {
    /// Describes the database in `directory` for the switch that runs `config_path`. It touches no file.
    pub(super) fn new(directory: &Path, config_path: &Path) -> Database {
        // SQLite would read a relative path that begins with `file:` as a URI.
        let make_absolute = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.into());
        Database { directory: make_absolute(directory), config_path: make_absolute(config_path), lock: None }
    }

    /// Creates the directory, and locks it for as long as this value lives.
    pub(super) fn lock_directory(&mut self) -> Result<()> {
        let describe_failure = || format!("cannot use {}", self.directory.display());
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.directory)
            .with_context(describe_failure)?;
        if self.lock.is_some() {
            return Ok(());
        }
        let lock = open_private_file(&self.directory.join("state.lock")).with_context(describe_failure)?;
        match flock(&lock, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => return Err(DirectoryInUse(self.directory.clone()).into()),
            result => result.with_context(describe_failure)?,
        }
        self.lock = Some(lock);
        Ok(())
    }

    /// Returns the stored configuration, or `None` if the database is new. Fails if it belongs to another configuration
    /// path or its checksum is wrong.
    pub(super) fn load_config(&mut self) -> Result<Option<StoredConfig>> {
        let config_path = self.config_path.clone();
        self.run_transaction(|transaction| {
            check_owner(transaction, &config_path)?;
            let row: Option<(String, u32, String)> = transaction
                .query_row("SELECT text, checksum, accepted_at FROM config", [], |row| row.try_into())
                .optional()?;
            let Some((text, checksum, accepted_at)) = row else { return Ok(None) };
            let lists = transaction
                .prepare("SELECT name, text FROM list")?
                .query_map([], |row| Ok((row.get::<_, String>(0)?.into(), row.get(1)?)))?
                .collect::<rusqlite::Result<ListContents>>()?;
            let file = TextFile::from_stored(&config_path, text, lists);
            ensure!(compute_checksum(&file) == checksum, DatabaseCorrupt);
            Ok(Some(StoredConfig { file, accepted_at }))
        })
    }

    /// Replaces the stored configuration with `file`. `force` also replaces that of another configuration path.
    pub(super) fn store_config(&mut self, file: &TextFile, force: bool) -> Result<()> {
        let config_path = self.config_path.clone();
        self.run_transaction(|transaction| {
            if !force {
                check_owner(transaction, &config_path)?;
            }
            transaction.execute(
                "REPLACE INTO config VALUES (1, ?1, ?2, ?3, datetime('now'))",
                params![config_path.as_os_str().as_bytes(), file.text(), compute_checksum(file)],
            )?;
            transaction.execute("DELETE FROM list", [])?;
            for (name, text) in file.lists() {
                transaction
                    .execute("INSERT INTO list VALUES (?1, ?2)", params![name.to_string_lossy(), text])?;
            }
            Ok(())
        })
    }

    /// Locks the directory, migrates the schema and runs `operation`, in one transaction. A corrupt database is renamed
    /// and gives [`DatabaseCorrupt`], so that the next call creates a new one.
    fn run_transaction<T>(&mut self, operation: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        self.lock_directory()?;
        let path = self.directory.join("state.db");
        let result = open_connection(&path).and_then(|mut connection| {
            let transaction = connection.transaction()?;
            migrate_schema(&transaction)?;
            let value = operation(&transaction)?;
            transaction.commit()?;
            Ok(value)
        });
        match result {
            Err(error) if is_corruption_error(&error) => {
                let new_path = self.directory.join("state.db.damaged");
                fs::rename(&path, &new_path)
                    .with_context(|| format!("{} is damaged, and cannot be renamed", path.display()))?;
                Err(DatabaseCorrupt)
                    .with_context(|| format!("{} was renamed to {}", path.display(), new_path.display()))
            }
            // SQLite's errors repeat their message in their source.
            result => result.map_err(|error| anyhow::anyhow!("{}: {error}", path.display())),
        }
    }
}

/// Opens `path` for appending, and creates it with mode 0600 if necessary.
fn open_private_file(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o600).open(path)
}

fn open_connection(path: &Path) -> Result<Connection> {
    // SQLite would create the file readable by all. Its journal inherits the file's mode.
    open_private_file(path)?;
    let connection = Connection::open(path)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    Ok(connection)
}

/// Applies the pending [`MIGRATIONS`] in `transaction`. Fails if the schema is newer than this program supports.
fn migrate_schema(transaction: &Transaction) -> Result<()> {
    let version: u32 = transaction.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let supported_version = MIGRATIONS.len() as u32;
    ensure!(
        version <= supported_version,
        "schema version {version} is newer than {supported_version}: upgrade fairswitch, or remove the file"
    );
    for next_version in version + 1..=supported_version {
        transaction.execute_batch(MIGRATIONS[next_version as usize - 1])?;
        transaction.pragma_update(None, "user_version", next_version)?;
    }
    Ok(())
}

/// Fails if the database was written for a configuration file other than `config_path`.
fn check_owner(transaction: &Transaction, config_path: &Path) -> Result<()> {
    let owner: Option<Vec<u8>> =
        transaction.query_row("SELECT path FROM config", [], |row| row.get(0)).optional()?;
    let Some(owner) = owner else { return Ok(()) };
    let owner = Path::new(OsStr::from_bytes(&owner));
    let resolve_path = |path: &Path| fs::canonicalize(path).unwrap_or_else(|_| path.into());
    ensure!(
        resolve_path(owner) == resolve_path(config_path),
        "it belongs to the switch of {}: choose another `state_directory`, or reassign it with `ctl reload --force`",
        owner.display()
    );
    Ok(())
}

/// Returns the CRC-32 of `file` and its lists. SQLite does not detect a changed byte inside a value, such as a digit of
/// a rate.
fn compute_checksum(file: &TextFile) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(file.text().as_bytes());
    for text in file.lists().values() {
        crc.update(text.as_bytes());
    }
    crc.sum()
}

fn is_corruption_error(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(rusqlite::Error::SqliteFailure(failure, _)) => {
            matches!(failure.code, ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt)
        }
        Some(rusqlite::Error::FromSqlConversionFailure(..) | rusqlite::Error::InvalidColumnType(..)) => true,
        _ => error.is::<DatabaseCorrupt>(),
    }
}
