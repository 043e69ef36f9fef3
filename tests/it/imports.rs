//! Imports point one way: down the layers, and never in a circle of files.

use std::collections::{BTreeMap, BTreeSet};

use syn::visit::Visit;
use syn::{ItemUse, UseTree, Visibility};

use crate::support::project_file;

/// The folders whose files import each other in no circle.
const UNTIED: [&str; 8] = ["cli", "sql", "predict", "model", "features", "dataflow", "files", "storage"];

/// A module or an item, from the root of the crate.
type Name = Vec<String>;

/// The paths that a file names, as it writes them.
#[derive(Default)]
struct Paths {
    used: Vec<Name>,
    exported: Vec<Name>,
}

fn leaves(tree: &UseTree, mut prefix: Name) -> Vec<Name> {
    match tree {
        UseTree::Path(path) => leaves(&path.tree, [prefix, vec![path.ident.to_string()]].concat()),
        UseTree::Group(group) => group.items.iter().flat_map(|item| leaves(item, prefix.clone())).collect(),
        UseTree::Name(syn::UseName { ident }) | UseTree::Rename(syn::UseRename { ident, .. }) => {
            prefix.extend((ident != "self").then(|| ident.to_string()));
            vec![prefix]
        }
        UseTree::Glob(_) => vec![prefix],
    }
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &ItemUse) {
        let list =
            if matches!(item.vis, Visibility::Inherited) { &mut self.used } else { &mut self.exported };
        list.extend(leaves(&item.tree, Name::new()));
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.used.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        syn::visit::visit_path(self, path);
    }

    fn visit_visibility(&mut self, _: &Visibility) {}

    /// The only modules within files are tests.
    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}
}

struct Crate(BTreeMap<Name, Paths>);

impl Crate {
    fn parse(files: impl IntoIterator<Item = (String, String)>) -> Self {
        let module = |(file, code): (String, String)| {
            let parts = file.trim_end_matches(".rs").split('/').filter(|part| !["mod", "lib"].contains(part));
            let mut paths = Paths::default();
            paths.visit_file(&syn::parse_file(&code).unwrap());
            (parts.map(String::from).collect(), paths)
        };
        Self(files.into_iter().map(module).collect())
    }

    fn ours() -> Self {
        let root = project_file("src/");
        let files = glob::glob(&format!("{root}**/*.rs")).unwrap().map(Result::unwrap);
        Self::parse(files.map(|file| {
            (
                file.strip_prefix(&root).unwrap().to_str().unwrap().into(),
                std::fs::read_to_string(file).unwrap(),
            )
        }))
    }

    /// The module that defines what `module` calls `path`, unless that is another crate's.
    fn home(&self, module: &[String], path: &[String]) -> Option<Name> {
        let supers = path.iter().take_while(|part| *part == "super").count();
        let name = match path[0].as_str() {
            "crate" => path[1..].to_vec(),
            "self" => [module, &path[1..]].concat(),
            _ if supers > 0 || self.0.contains_key(&[module, &path[..1]].concat()) => {
                [&module[..module.len() - supers], &path[supers..]].concat()
            }
            _ => return None,
        };
        let depth = (0..=name.len()).rfind(|&depth| self.0.contains_key(&name[..depth]))?;
        let paths = &self.0[&name[..depth]];
        match paths.exported.iter().chain(&paths.used).find(|path| path.last() == name.get(depth)) {
            Some(passed_on) => self.home(&name[..depth], passed_on),
            None => Some(name[..depth].to_vec()),
        }
    }

    fn imports(&self, module: &Name) -> BTreeSet<Name> {
        self.0[module]
            .used
            .iter()
            .filter_map(|path| self.home(module, path))
            .filter(|home| home != module)
            .collect()
    }

    fn is_in_a_circle(&self, module: &Name) -> bool {
        let (mut reached, mut next) = (BTreeSet::new(), vec![module.clone()]);
        while let Some(from) = next.pop() {
            next.extend(self.imports(&from).into_iter().filter(|import| reached.insert(import.clone())));
        }
        reached.contains(module)
    }
}

#[test]
fn grouped_imports_and_exports_are_followed() {
    let files = [
        ("lib.rs", "pub use top::Thing;"),
        ("top.rs", "pub struct Thing; fn f() { crate::low::g() }"),
        ("low.rs", "use crate::{other::{self as o}, Thing}; use std::fmt;"),
        ("other.rs", ""),
    ];
    let sample = Crate::parse(files.map(|(file, code)| (file.into(), code.into())));
    let [low, other, top] = ["low", "other", "top"].map(|name| vec![name.to_string()]);
    assert_eq!(sample.imports(&low), [other.clone(), top].into());
    assert!(sample.is_in_a_circle(&low) && !sample.is_in_a_circle(&other));
}

/// The table in docs/architecture.md lists the layers from the top down.
#[test]
fn each_layer_imports_only_from_those_below_it() {
    let page = std::fs::read_to_string(project_file("docs/architecture.md")).unwrap();
    let rows =
        page.lines().filter(|line| line.starts_with("| `src/")).map(|line| line.split('|').nth(1).unwrap());
    let layers: Vec<&str> = rows
        .flat_map(|paths| paths.split("`src/").skip(1))
        .map(|rest| rest.split('`').next().unwrap())
        .collect();
    assert!(layers.len() > 10);
    let depth =
        |module: &Name| layers.iter().position(|layer| module.first().is_some_and(|name| name == layer));
    let code = Crate::ours();
    for module in code.0.keys().filter(|module| depth(module).is_some()) {
        for import in code.imports(module).iter().filter(|import| depth(import).is_some()) {
            assert!(depth(import) >= depth(module), "{module:?} imports {import:?}, from above");
        }
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let code = Crate::ours();
    let untied =
        code.0.keys().filter(|module| module.first().is_some_and(|folder| UNTIED.contains(&folder.as_str())));
    assert!(untied.clone().count() > 100);
    let tied: Vec<_> =
        untied.filter(|module| code.is_in_a_circle(module)).map(|module| module.join("/")).collect();
    assert_eq!(tied, [""; 0]);
}
