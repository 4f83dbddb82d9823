//! The commands, flags and disciplines of each release still exist.

use std::collections::BTreeSet;

use super::release::RELEASES;
use crate::support::{TestEnv, list_schedulers};

/// The flags that `help` declares, and the values that it lists for them.
fn parse_flags(help: &str) -> BTreeSet<&str> {
    let flags =
        help.lines().flat_map(|line| line.split_whitespace().take_while(|word| word.starts_with('-')));
    let lists = help.split("[possible values: ").skip(1).map(|suffix| suffix.split_once(']').unwrap().0);
    flags.chain(lists.flat_map(str::split_whitespace)).map(|word| word.trim_end_matches(',')).collect()
}

#[test]
fn released_commands_and_flags_are_preserved() {
    let env = TestEnv::new_shared();
    for release in RELEASES {
        for line in release.read_text("commands.txt").lines() {
            let (command, expected_flags) = line.split_once(": ").unwrap();
            let help = env.run_command(&format!("{command} -h")).assert_success().stdout;
            assert!(help.contains(&format!("Usage: {command} ")), "{command}: {help}");
            let flags = parse_flags(&help);
            for flag in expected_flags.split(' ') {
                assert!(flags.contains(flag), "`{command}` lacks {flag} of {release:?}: {help}");
            }
        }
    }
}

#[test]
fn released_disciplines_are_preserved() {
    let names = list_schedulers(&TestEnv::new_shared());
    for release in RELEASES {
        for expected in release.read_text("schedulers.txt").lines() {
            assert!(names.iter().any(|name| name == expected), "{expected} of {release:?} is missing");
        }
    }
}
