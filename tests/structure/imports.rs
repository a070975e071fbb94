//! Finds which modules of a crate use which. `cargo-modules` does that too, but takes longer to build
//! than all the tests take to run.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use proc_macro2::{TokenStream, TokenTree};
use syn::{
    Attribute, Item, UseTree,
    visit::{self, Visit},
};

/// A path, in segments.
pub(crate) type Name = Vec<String>;

/// For two modules with one parent: an example of the first, or of one within it, using the second.
pub(crate) type Uses = BTreeMap<(Name, Name), String>;

/// Code that only tests compile is left out.
#[derive(Default)]
struct Module {
    children: Vec<String>,
    defined: BTreeSet<String>,
    imported: BTreeMap<String, Name>,
    globs: Vec<Name>,
    mentioned: Vec<Name>,
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let lists = attributes.iter().filter_map(|it| it.meta.require_list().ok());
    lists.into_iter().any(|it| it.path.is_ident("cfg") && it.tokens.to_string() == "test")
}

impl Module {
    fn import(&mut self, mut path: Name, tree: &UseTree) {
        let (last, name) = match tree {
            UseTree::Path(it) => {
                path.push(it.ident.to_string());
                return self.import(path, &it.tree);
            }
            UseTree::Group(it) => {
                return it.items.iter().for_each(|it| self.import(path.clone(), it));
            }
            UseTree::Glob(_) => {
                self.mentioned.push(path.clone());
                return self.globs.push(path);
            }
            UseTree::Name(it) => (&it.ident, None),
            UseTree::Rename(it) => (&it.ident, Some(it.rename.to_string())),
        };
        path.extend((last != "self").then(|| last.to_string()));
        self.imported.insert(name.unwrap_or(path[path.len() - 1].clone()), path.clone());
        self.mentioned.push(path);
    }

    /// The arguments of a macro are not parsed, so paths are picked out of their tokens.
    fn scan(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Name::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(it) if it.as_char() == ':' => colons += 1,
                TokenTree::Ident(it) if std::mem::take(&mut colons) == 2 => {
                    path.push(it.to_string())
                }
                TokenTree::Ident(it) => {
                    self.mentioned.push(std::mem::replace(&mut path, vec![it.to_string()]))
                }
                TokenTree::Group(it) => self.scan(it.stream()),
                _ => colons = 0,
            }
        }
        self.mentioned.push(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let name = match item {
            Item::Mod(it) if is_for_tests(&it.attrs) => return,
            Item::Use(it) if is_for_tests(&it.attrs) => return,
            Item::Use(it) => return self.import(Name::new(), &it.tree),
            Item::Mod(it) if it.content.is_none() => {
                return self.children.push(it.ident.to_string());
            }
            Item::Const(it) => Some(&it.ident),
            Item::Enum(it) => Some(&it.ident),
            Item::Fn(it) => Some(&it.sig.ident),
            Item::Static(it) => Some(&it.ident),
            Item::Struct(it) => Some(&it.ident),
            Item::Trait(it) => Some(&it.ident),
            Item::Type(it) => Some(&it.ident),
            _ => None,
        };
        self.defined.extend(name.map(ToString::to_string));
        visit::visit_item(self, item);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentioned.push(path.segments.iter().map(|it| it.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        self.scan(tokens.clone());
    }
}

struct Crate(BTreeMap<Name, Module>);

impl Crate {
    fn load(&mut self, name: Name, file: &Path, folder: &Path) {
        let mut module = Module::default();
        module.visit_file(&syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap());
        for child in &module.children {
            let (folder, flat) = (folder.join(child), folder.join(format!("{child}.rs")));
            let file = if flat.exists() { flat } else { folder.join("mod.rs") };
            self.load([&name[..], std::slice::from_ref(child)].concat(), &file, &folder);
        }
        self.0.insert(name, module);
    }

    /// The module that a path leads into, through any re-exports. `None` if it leaves the crate.
    /// A glob can lead back to where it was met, so only some `turns` are taken.
    fn resolve(&self, from: &Name, path: &[String], turns: u8) -> Option<Name> {
        let Some((first, rest)) = path.split_first() else { return Some(from.clone()) };
        let (module, mut at) = (&self.0[from], from.clone());
        match first.as_str() {
            "crate" => at.clear(),
            "super" => drop(at.pop()),
            "self" => {}
            _ if module.children.contains(first) => at.push(first.clone()),
            _ if module.defined.contains(first) => return Some(at),
            _ => {
                let import = module.imported.get(first).filter(|it| it[0] != *first);
                let is_local = |it: &&Name| {
                    ["crate", "super"].contains(&&*it[0]) || module.children.contains(&it[0])
                };
                let globs = module.globs.iter().filter(is_local).map(|it| [it, path].concat());
                let mut routes =
                    import.filter(is_local).map(|it| [it, rest].concat()).into_iter().chain(globs);
                return routes.find_map(|route| self.resolve(from, &route, turns.checked_sub(1)?));
            }
        }
        self.resolve(&at, rest, turns)
    }
}

/// Reads the crate that has this root file.
pub(crate) fn read(root: &Path) -> Uses {
    let (mut modules, mut uses) = (Crate(BTreeMap::new()), Uses::new());
    modules.load(Name::new(), root, root.parent().unwrap());
    for (from, module) in &modules.0 {
        for path in module.mentioned.iter().filter(|it| it.len() > 1) {
            // What a macro defines is not known, so such a path counts as far as it can be followed.
            let mut starts = (1..=path.len()).rev();
            let Some(to) = starts.find_map(|end| modules.resolve(from, &path[..end], 8)) else {
                continue;
            };
            let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            if let Some((a, b)) = from.get(..=shared).zip(to.get(..=shared)) {
                let example = format!("{} uses {}", from.join("::"), path.join("::"));
                uses.entry((a.into(), b.into())).or_insert(example);
            }
        }
    }
    uses
}
