//! Imports go one way: no two modules of a crate use each other, and floors use only lower floors.
#![allow(clippy::unwrap_used)]

mod imports;
mod manual;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use imports::{Name, Uses};

fn source(root: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root)
}

/// The uses that are part of a cycle.
fn cycles(uses: &Uses) -> Vec<String> {
    let leads_back = |from: &Name, to: &Name| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![to]);
        while let Some(at) = next.pop() {
            next.extend(uses.keys().filter(|(a, b)| a == at && seen.insert(b)).map(|(_, b)| b));
        }
        seen.contains(from)
    };
    uses.iter().filter(|((from, to), _)| leads_back(from, to)).map(|(_, it)| it.clone()).collect()
}

/// The uses that do not go down. A floor is a run of `mod` lines in the crate's root, the top first.
fn climbs(root: &Path) -> Vec<String> {
    let text = fs::read_to_string(root).unwrap();
    let mut floors = BTreeMap::new();
    for (floor, lines) in text.split("\n\n").enumerate() {
        let names =
            lines.lines().filter_map(|it| it.trim_start_matches("pub ").strip_prefix("mod "));
        floors.extend(names.map(|name| (vec![name.trim_end_matches(';').to_owned()], floor)));
    }
    let climbs = |(from, to): &(Name, Name)| from.len() == 1 && floors[from] >= floors[to];
    imports::read(root).into_iter().filter(|(pair, _)| climbs(pair)).map(|(_, it)| it).collect()
}

#[test]
fn no_modules_use_each_other() {
    for root in [
        "proto/src/lib.rs",
        "storage/src/lib.rs",
        "node/src/lib.rs",
        "cli/src/main.rs",
        "tests/src/lib.rs",
    ] {
        let uses = imports::read(&source(root));
        assert!(uses.len() > 5, "no imports were found in {root}");
        assert!(cycles(&uses).is_empty(), "a cycle in {root}:\n{}", cycles(&uses).join("\n"));
    }
}

#[test]
fn every_import_goes_down_a_floor() {
    for root in ["proto/src/lib.rs", "node/src/lib.rs"] {
        let climbs = climbs(&source(root));
        assert!(climbs.is_empty(), "these do not go down in {root}:\n{}", climbs.join("\n"));
    }
}

/// A file that no `mod` names is not compiled, and nothing says so. Its tests would not run.
#[test]
fn every_file_is_a_module() {
    let mut folders = ["proto/src", "storage/src", "node/src", "cli/src"].map(source).to_vec();
    while let Some(folder) = folders.pop() {
        let parents = ["mod.rs", "lib.rs", "main.rs"].map(|name| folder.join(name));
        let text: String = parents.iter().filter_map(|it| fs::read_to_string(it).ok()).collect();
        for path in fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir()
                || path.extension().is_some_and(|it| it == "rs") && !parents.contains(&path)
            {
                let name = path.file_stem().unwrap().display();
                assert!(text.contains(&format!("mod {name};")), "{} is no module", path.display());
                folders.extend(path.is_dir().then_some(path));
            }
        }
    }
}

#[test]
fn a_cycle_shows_through_a_re_export_a_macro_and_a_folder() {
    let folder = tempfile::tempdir().unwrap();
    let write = |path: &str, text: &str| fs::write(folder.path().join(path), text).unwrap();
    fs::create_dir(folder.path().join("low")).unwrap();
    write("lib.rs", "mod high;\n\nmod low;\n\npub use high::Top;");
    write("high.rs", "use crate::low; pub struct Top;");
    write("low/mod.rs", "mod one; mod two; use one::*; #[cfg(test)] use crate::high::Top;");
    write("low/one.rs", "use super::two::{self, Two}; pub struct One;");
    write("low/two.rs", "pub struct Two;");
    let root = folder.path().join("lib.rs");
    assert_eq!((cycles(&imports::read(&root)), climbs(&root)), (vec![], vec![]));

    write("low/two.rs", "use super::One; pub struct Two;");
    assert_eq!(cycles(&imports::read(&root)).len(), 2);
    write("low/two.rs", "pub struct Two; fn f() { dbg!(crate::Top); }");
    assert_eq!(cycles(&imports::read(&root)), ["high uses crate::low", "low::two uses crate::Top"]);
    assert_eq!(climbs(&root), ["low::two uses crate::Top"]);
}
