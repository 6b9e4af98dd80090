//! The crate's modules form no circle: values at the bottom, rules above, `Config` on top.

use std::{fs, path::Path};

/// Each may use only those before it.
const ORDER: &str = "serialized error time format credential header cookie site record binding csrf report settings \
                     request html seal plan rules config php";

fn source(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .map(|entry| source(&entry.unwrap().path()))
            .collect(),
        Err(_) => fs::read_to_string(path).unwrap(),
    }
}

/// The first name of each path that starts with `crate::`, also within braces.
fn used(source: &str) -> Vec<String> {
    let is_name = |c: char| c.is_alphanumeric() || c == '_';
    let first_name = |text: &str| {
        text.trim_start()
            .chars()
            .take_while(|&c| is_name(c))
            .collect()
    };
    let mut names = Vec::new();
    for path in source.split("crate::").skip(1) {
        names.push(first_name(path));
        let mut depth = 0;
        for (at, c) in path.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => names.push(first_name(&path[at + 1..])),
                _ => {}
            }
        }
    }
    names.retain(|name: &String| !name.is_empty());
    names
}

#[test]
fn modules_use_only_those_below_them() {
    let rank = |name: &str| {
        ORDER
            .split(' ')
            .position(|known| known == name)
            .expect(name)
    };
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src")).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        for other in used(&source(&path)) {
            assert!(rank(&other) <= rank(module), "{module} uses {other}");
        }
    }
}
