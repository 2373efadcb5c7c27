//! The shape of the source: imports between layers point one way, and no two files import each other.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// Lowest first. Each may use only those before it.
const LAYERS: [&str; 21] = [
    "units", "error", "codec", "worker", "jobs", "disk", "log", "snapshot", "store", "audit",
    "cluster", "net", "replica", "state", "backup", "protocol", "service", "node", "client", "cli",
    "testing",
];

/// Pairs that the order would allow, and the design does not.
const FORBIDDEN: [(&str, &str); 14] = [
    ("protocol", "disk"),
    ("protocol", "log"),
    ("protocol", "snapshot"),
    ("protocol", "store"),
    ("protocol", "audit"),
    ("protocol", "cluster"),
    ("protocol", "net"),
    ("protocol", "replica"),
    ("service", "net"),
    ("service", "replica"),
    ("node", "audit"),
    ("client", "cluster"),
    ("client", "service"),
    ("client", "node"),
];

/// A module's path from the crate's root, such as `["log", "write", "commit"]`.
type Module = Vec<String>;

/// The code of each file under `src`, without its comments and its unit tests.
fn sources() -> BTreeMap<Module, String> {
    let mut sources = BTreeMap::new();
    add_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut sources);
    sources.retain(|module, _| !matches!(&*module[0], "lib" | "main"));
    assert!(sources.len() > 100);
    sources
}

fn add_folder(folder: &Path, parent: &[String], sources: &mut BTreeMap<Module, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let mut module = parent.to_vec();
        module.extend((name != "mod").then(|| name.to_owned()));
        if path.is_dir() {
            add_folder(&path, &module, sources);
        } else if name != "tests" {
            let text = fs::read_to_string(&path).unwrap();
            let product = text.lines().take_while(|line| *line != "mod tests {");
            let code: Vec<_> = product.filter(|line| !line.trim().starts_with("//")).collect();
            sources.insert(module, code.join("\n"));
        }
    }
}

/// Each path that `code` imports, as rustfmt writes them: with at most one pair of braces.
fn imported_paths(code: &str) -> Vec<String> {
    let statements = code.split(';').map(str::trim);
    let imports = statements.filter_map(|it| it.strip_prefix("use ").or(it.split(" use ").nth(1)));
    let mut paths = Vec::new();
    for import in imports {
        let (prefix, items) = import.split_once('{').unwrap_or(("", import));
        let items = items.split([',', '}']).filter_map(|item| item.split_whitespace().next());
        paths.extend(items.map(|item| format!("{prefix}{item}")));
    }
    paths
}

/// The file that `path` leads to from the module `from`, unless it is another crate's.
fn resolve(from: &Module, path: &str, sources: &BTreeMap<Module, String>) -> Option<Module> {
    let mut module = from.clone();
    for name in path.split("::") {
        match name {
            "crate" => module.clear(),
            "super" => _ = module.pop(),
            _ => module.push(name.to_owned()),
        }
    }
    while !sources.contains_key(&module) {
        module.pop()?;
    }
    (module != *from).then_some(module)
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let rank = |layer: &str| LAYERS.iter().position(|known| *known == layer);
    let mut wrong = BTreeSet::new();
    for (module, code) in sources().iter().filter(|(module, _)| module[0] != "testing") {
        let layer = module[0].as_str();
        for rest in code.split("crate::").skip(1) {
            let used = rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
            let points_down = rank(used).is_some() && rank(used) <= rank(layer);
            if !points_down || FORBIDDEN.contains(&(layer, used)) {
                wrong.insert(format!("{} uses {used}", module.join("/")));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn no_two_files_import_each_other() {
    let sources = sources();
    let mut imports = BTreeSet::new();
    for (module, code) in sources.iter().filter(|(module, _)| module[0] != "testing") {
        let files =
            imported_paths(code).into_iter().filter_map(|it| resolve(module, &it, &sources));
        imports.extend(files.map(|file| (module.join("/"), file.join("/"))));
    }
    assert!(imports.contains(&("log/write/commit".into(), "log/write/queue".into())));
    let is_mutual = |(a, b): &&(String, String)| a < b && imports.contains(&(b.clone(), a.clone()));
    let mutual: Vec<_> = imports.iter().filter(is_mutual).collect();
    assert!(mutual.is_empty(), "{mutual:#?}");
}

#[test]
fn no_product_code_asks_whether_it_is_under_test() {
    let asks = |code: &str| code.contains("cfg!(test)") || code.contains("cfg(not(test))");
    let sources = sources();
    let asking: Vec<_> = sources.iter().filter(|(_, code)| asks(code)).map(|it| it.0).collect();
    assert!(asking.is_empty(), "{asking:?}");
}
