//! Man pages and shell completions, made from a program's own arguments.

use std::{fmt::Write, path::PathBuf};

use anyhow::{Context, Result};
use clap_complete::Shell;
use clap_mangen::{
    Man,
    roff::{Roff, bold, roman},
};

/// The files of both programs, and what each is for.
const FILES_SECTION: [(&str, &str); 5] = [
    (
        "/etc/fairswitch/fairswitch.toml",
        "The service's configuration. fairswitch.toml(5) describes the format.",
    ),
    ("/run/fairswitch/ctl.sock", "The control socket of a switch that runs as root."),
    ("$XDG_RUNTIME_DIR/fairswitch/ctl.sock", "The control socket of any other user's switch."),
    ("/usr/share/doc/fairswitch/conf/", "Examples of configurations, and of scenarios for the lab."),
    ("/usr/share/doc/fairswitch/docs/", "The manual."),
];

/// Each command line follows a comment that says what it does.
const EXAMPLES: &str = include_str!("examples.txt");

/// The arguments of the `manuals` command, which package builds run.
#[derive(Debug, clap::Args)]
pub struct ManualsArgs {
    /// The directory for the man pages and completions
    #[arg(value_name = "DIR")]
    output_directory: PathBuf,
}

/// Returns the description and command line of each example for `command_path`, such as `fairswitch ctl`, and its
/// subcommands.
fn find_examples(command_path: &str) -> impl Iterator<Item = (&'static str, &'static str)> {
    let examples = EXAMPLES.split("# ").filter_map(|example| example.trim().split_once('\n'));
    examples.filter(move |(_, line)| {
        line.strip_prefix(command_path).is_some_and(|suffix| suffix.is_empty() || suffix.starts_with(' '))
    })
}

impl ManualsArgs {
    /// Writes a page for `command` and for each of its subcommands, and completions for three shells.
    pub fn write_manuals(&self, mut command: clap::Command) -> Result<()> {
        let name = command.get_name().to_owned();
        let mut write = || -> Result<()> {
            std::fs::create_dir_all(&self.output_directory)?;
            let mut built = command.clone().disable_help_subcommand(true);
            built.build();
            self.write_pages(&built, &name)?;
            Ok([Shell::Bash, Shell::Zsh, Shell::Fish].into_iter().try_for_each(|shell| {
                clap_complete::generate_to(shell, &mut command, &name, &self.output_directory).map(drop)
            })?)
        };
        write().with_context(|| format!("cannot write into {}", self.output_directory.display()))
    }

    /// Writes the man pages of `command`, which is invoked as `command_path`, and of its visible subcommands.
    fn write_pages(&self, command: &clap::Command, command_path: &str) -> Result<()> {
        for subcommand in command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()) {
            self.write_pages(subcommand, &format!("{command_path} {}", subcommand.get_name()))?;
        }
        let man = Man::new(command.clone());
        let mut page = Vec::new();
        let mut extra_sections = Roff::new();
        man.render(&mut page)?;
        extra_sections.control("SH", ["FILES"]);
        for (file, purpose) in FILES_SECTION {
            extra_sections.control("TP", []).text([bold(file)]).text([roman(purpose)]);
        }
        extra_sections.control("SH", ["EXAMPLES"]);
        for (purpose, line) in find_examples(command_path) {
            extra_sections.control("TP", []).text([bold(line)]).text([roman(purpose)]);
        }
        let mut page = String::from_utf8(page)?;
        write!(page, "{}", extra_sections.to_roff())?;
        Ok(std::fs::write(self.output_directory.join(man.get_filename()), page)?)
    }
}
