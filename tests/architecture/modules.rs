//! The modules of one crate, and the files that each depends on.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use proc_macro2::{TokenStream, TokenTree};
use syn::{Item, UseTree, Visibility, visit::Visit};

/// The segments of a Rust path. For a module they start below the crate's root.
type Segments = Vec<String>;

/// What one file declares and names, without its tests.
#[derive(Default)]
struct Module {
    file: PathBuf,
    /// The imported path by local name, for private imports and re-exports alike.
    imports: BTreeMap<String, Segments>,
    /// The paths in its code and in its private imports.
    references: BTreeSet<Segments>,
    /// The types of its inherent `impl` blocks.
    implemented_types: BTreeSet<Segments>,
}

impl Module {
    fn add_import(&mut self, mut path: Segments, tree: &UseTree, is_private: bool) {
        let (source, local_name) = match tree {
            UseTree::Path(prefix) => {
                path.push(prefix.ident.to_string());
                return self.add_import(path, &prefix.tree, is_private);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_import(path.clone(), tree, is_private));
            }
            UseTree::Glob(_) => ("*".to_string(), None),
            UseTree::Name(name) => (name.ident.to_string(), None),
            UseTree::Rename(rename) => (rename.ident.to_string(), Some(rename.rename.to_string())),
        };
        if source != "self" {
            path.push(source);
        }
        if is_private {
            self.references.insert(path.clone());
        }
        self.imports.insert(local_name.unwrap_or(path[path.len() - 1].clone()), path);
    }

    /// Records the paths of two or more segments among the `tokens` of a macro.
    fn add_macro_paths(&mut self, tokens: TokenStream) {
        let mut path = Segments::new();
        let mut colon_count = 0;
        for token in tokens {
            match token {
                TokenTree::Punct(punct) if punct.as_char() == ':' => colon_count += 1,
                TokenTree::Ident(ident) => {
                    if std::mem::take(&mut colon_count) != 2 {
                        path.clear();
                    }
                    path.push(ident.to_string());
                    if path.len() > 1 {
                        self.references.insert(path.clone());
                    }
                }
                TokenTree::Group(group) => self.add_macro_paths(group.stream()),
                _ => path.clear(),
            }
        }
    }
}

fn list_segments(path: &syn::Path) -> Segments {
    path.segments.iter().map(|segment| segment.ident.to_string()).collect()
}

fn is_test_only(attributes: &[syn::Attribute]) -> bool {
    let mut conditions = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    conditions.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if !is_test_only(&item.attrs) {
            self.add_import(Segments::new(), &item.tree, matches!(item.vis, Visibility::Inherited));
        }
    }

    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_item_impl(&mut self, item: &syn::ItemImpl) {
        if let (None, syn::Type::Path(implemented)) = (&item.trait_, &*item.self_ty) {
            self.implemented_types.insert(list_segments(&implemented.path));
        }
        syn::visit::visit_item_impl(self, item);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.add_macro_paths(call.tokens.clone());
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.references.insert(list_segments(path));
        syn::visit::visit_path(self, path);
    }
}

/// A parsed crate, by module path.
#[derive(Default)]
pub(crate) struct Crate(BTreeMap<Segments, Module>);

impl Crate {
    /// Parses the library in `source_directory`.
    pub(crate) fn parse(source_directory: &Path) -> Crate {
        let mut parsed = Crate::default();
        parsed.add_module(Segments::new(), source_directory.join("lib.rs"), source_directory);
        parsed
    }

    /// Adds the module in `file`, and its descendants from `child_directory`.
    fn add_module(&mut self, path: Segments, file: PathBuf, child_directory: &Path) {
        let syntax = syn::parse_file(&std::fs::read_to_string(&file).unwrap()).unwrap();
        let mut module = Module { file, ..Module::default() };
        module.visit_file(&syntax);
        for item in &syntax.items {
            if let Item::Mod(child) = item
                && child.content.is_none()
                && !is_test_only(&child.attrs)
            {
                let name = child.ident.to_string();
                let directory = child_directory.join(&name);
                let nested = directory.join("mod.rs");
                let file = if nested.exists() { nested } else { directory.with_extension("rs") };
                self.add_module([&path[..], &[name]].concat(), file, &directory);
            }
        }
        self.0.insert(path, module);
    }

    /// Follows `path` from the module `scope` through imports and re-exports. Returns the module that defines the item, and
    /// the item's name, or `None` if `path` names a module. A name that is not imported counts as defined in `scope`.
    fn resolve(&self, scope: &[String], path: &[String]) -> (Segments, Option<String>) {
        let Some((first, rest)) = path.split_first() else { return (scope.to_vec(), None) };
        let child = [scope, std::slice::from_ref(first)].concat();
        match (first.as_str(), self.0[scope].imports.get(first)) {
            ("crate", _) => self.resolve(&[], rest),
            ("self", _) => self.resolve(scope, rest),
            ("super", _) => self.resolve(&scope[..scope.len().saturating_sub(1)], rest),
            _ if !rest.is_empty() && self.0.contains_key(&child) => self.resolve(&child, rest),
            (_, Some(import)) if import[0] != *first => self.resolve(scope, &[import, rest].concat()),
            _ if self.0.contains_key(&child) => (child, None),
            _ => (scope.to_vec(), Some(first.clone())),
        }
    }

    /// Returns, for each file, the other files whose items it names.
    pub(crate) fn list_dependencies(&self) -> BTreeMap<&Path, BTreeSet<&Path>> {
        let mut dependencies = BTreeMap::new();
        for (path, module) in &self.0 {
            let targets = module.references.iter().map(|reference| self.resolve(path, reference));
            let items = targets.filter(|(target, item)| item.is_some() && target != path);
            dependencies.insert(&*module.file, items.map(|(target, _)| &*self.0[&target].file).collect());
        }
        dependencies
    }

    /// Returns, for each type's defining file and name, the files that hold its inherent methods.
    pub(crate) fn list_method_files(&self) -> BTreeMap<(&Path, Option<String>), BTreeSet<&Path>> {
        let mut files: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for (path, module) in &self.0 {
            for implemented in &module.implemented_types {
                let (owner, name) = self.resolve(path, implemented);
                files.entry((&*self.0[&owner].file, name)).or_default().insert(&*module.file);
            }
        }
        files
    }
}
