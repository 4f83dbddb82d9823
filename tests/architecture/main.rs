//! The structure of the source: layers, import cycles, and the files that hold a type's methods. Between crates, Cargo
//! enforces the order.

mod modules;

use std::{
    collections::BTreeSet,
    env, fs,
    path::{Path, PathBuf},
};

use self::modules::Crate;

/// Each library's source directory, and its top-level modules if they are layers. A layer uses only those before it.
const CRATES: [(&str, &[&str]); 8] = [
    ("pipelines/units/src", &[]),
    ("pipelines/sched/src", &[]),
    ("pipelines/datapath/src", &["packet", "wire", "classified", "egress", "ingress", "testing"]),
    ("pipelines/src", &["config", "plan", "lint", "explain", "stats", "conformance"]),
    ("switch/dpdk/src", &[]),
    ("switch/cli/src", &[]),
    ("switch/src", &["af_packet", "port", "lcore", "state", "control", "http", "startup", "commands"]),
    ("tools/src", &[]),
];
/// The files of each of these directories share their types, and a class tree and its disciplines contain each other. Cycles
/// through these files, and methods among them, are not checked.
const EXEMPT_DIRECTORIES: [&str; 2] = ["pipelines/datapath/src/egress", "pipelines/sched/src/tree"];
const MAX_METHOD_FILES: usize = 2;

fn get_project_root() -> PathBuf {
    Path::new(&env::var_os("CARGO_MANIFEST_DIR").unwrap()).parent().unwrap().into()
}

fn is_exempt(file: &Path) -> bool {
    EXEMPT_DIRECTORIES.iter().any(|directory| file.starts_with(get_project_root().join(directory)))
}

/// Returns each largest set of files that all depend on each other, directly or not.
fn find_cycles(parsed: &Crate) -> BTreeSet<BTreeSet<&Path>> {
    let mut reachable = parsed.list_dependencies();
    for (_, targets) in reachable.iter_mut().filter(|(file, _)| is_exempt(file)) {
        targets.clear();
    }
    for via in Vec::from_iter(reachable.keys().copied()) {
        let onward = reachable[via].clone();
        for targets in reachable.values_mut().filter(|targets| targets.contains(via)) {
            targets.extend(&onward);
        }
    }
    let cycles = reachable.iter().map(|(file, targets)| -> BTreeSet<&Path> {
        targets.iter().copied().filter(|target| reachable[target].contains(file)).collect()
    });
    cycles.filter(|cycle| !cycle.is_empty()).collect()
}

/// Describes each dependency of a file in `directory` on a later one of `layers`, and each module that is not in `layers`.
fn find_layer_violations(directory: &Path, layers: &[&str]) -> Vec<String> {
    let find_layer = |file: &Path| {
        let name = Path::new(file.strip_prefix(directory).unwrap().iter().next().unwrap()).file_stem();
        layers.iter().chain(&["lib"]).position(|layer| name.is_some_and(|name| name == *layer))
    };
    let mut violations = Vec::new();
    for (file, targets) in Crate::parse(directory).list_dependencies() {
        let Some(layer) = find_layer(file) else {
            violations.push(format!("{file:?} is in no layer"));
            continue;
        };
        let later = targets.into_iter().filter(|target| find_layer(target) > Some(layer));
        violations.extend(later.map(|target| format!("{file:?} uses {target:?}")));
    }
    violations
}

#[test]
fn each_layer_uses_only_earlier_layers() {
    let layered = CRATES.iter().filter(|(_, layers)| !layers.is_empty());
    let violations: Vec<String> = layered
        .flat_map(|(directory, layers)| find_layer_violations(&get_project_root().join(directory), layers))
        .collect();
    assert!(violations.is_empty(), "{violations:#?}");
}

#[test]
fn lab_does_not_use_benchmarks_or_papers() {
    let directory = get_project_root().join("tools/src");
    let is_apart =
        |file: &Path| ["bench", "papers"].iter().any(|name| file.starts_with(directory.join(name)));
    for (file, targets) in Crate::parse(&directory).list_dependencies() {
        let may_use_them = is_apart(file) || file.ends_with("lib.rs");
        assert!(may_use_them || !targets.iter().any(|target| is_apart(target)), "{file:?} uses {targets:?}");
    }
}

#[test]
fn no_files_import_each_other_in_a_cycle() {
    let crates = CRATES.map(|(directory, _)| Crate::parse(&get_project_root().join(directory)));
    let cycles: Vec<_> = crates.iter().flat_map(find_cycles).collect();
    assert!(cycles.is_empty(), "{cycles:#?}");
}

#[test]
fn no_type_has_methods_in_more_than_two_files() {
    let crates = CRATES.map(|(directory, _)| Crate::parse(&get_project_root().join(directory)));
    let types = crates.iter().flat_map(Crate::list_method_files);
    let scattered: Vec<_> = types
        .filter(|(_, files)| files.len() > MAX_METHOD_FILES && !files.iter().all(|file| is_exempt(file)))
        .collect();
    assert!(scattered.is_empty(), "{scattered:#?}");
}

#[test]
fn checks_follow_re_exports_inline_paths_and_macros() {
    let directory = tempfile::tempdir().unwrap();
    for (name, source) in [
        ("lib.rs", "mod a; mod b; mod c; mod d; pub use a::A;"),
        ("a.rs", "pub struct A(super::b::B); impl A {}"),
        ("b.rs", "pub struct B; impl crate::A { fn f() { vec![crate::c::g()]; } }"),
        ("c.rs", "use crate::A; pub fn g() {} impl A {}"),
        ("d.rs", "use crate::A; #[cfg(test)] use crate::e::E;"),
    ] {
        fs::write(directory.path().join(name), source).unwrap();
    }
    let parsed = Crate::parse(directory.path());
    let expected = ["a.rs", "b.rs", "c.rs"].map(|name| directory.path().join(name));
    let expected: BTreeSet<&Path> = expected.iter().map(PathBuf::as_path).collect();
    assert_eq!(Vec::from_iter(parsed.list_method_files().values()), [&expected]);
    assert_eq!(find_cycles(&parsed), BTreeSet::from([expected]));
    assert_eq!(find_layer_violations(directory.path(), &["a", "b", "c", "d"]).len(), 2);
}
