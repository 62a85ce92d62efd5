//! A crate's tree of modules: the names that each binds, and the paths that it mentions.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use proc_macro2::{Ident, Spacing, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Expr, ExprLit, Item, Lit, UseTree};

/// An index into the crate's modules. The root is 0.
pub type Id = usize;

#[derive(Default)]
pub struct Module {
    /// Its path from the root.
    pub name: String,
    pub parent: Option<Id>,
    pub file: PathBuf,
    pub names: Vec<(String, Binding)>,
    /// What comes before the star in each `use …::*`.
    pub globs: Vec<Vec<String>>,
    pub mentions: Vec<Mention>,
    /// Its variables, which hide what a glob brings in.
    pub variables: HashSet<String>,
}

pub enum Binding {
    Child(Id),
    Item,
    Import(Vec<String>),
}

pub struct Mention {
    pub path: Vec<String>,
    pub line: usize,
}

/// Reads the crate whose root is `file`. `read` gives a file's text.
pub fn load(file: &Path, read: &dyn Fn(&Path) -> Option<String>) -> Result<Vec<Module>> {
    let mut loader = Loader {
        modules: vec![Module::default()],
        current: 0,
        folder: file.with_file_name(""),
        read,
        outcome: Ok(()),
    };
    loader.load_first_of(&[file.to_owned()])?;
    loader.outcome.map(|()| loader.modules)
}

struct Loader<'a> {
    modules: Vec<Module>,
    current: Id,
    /// Where the files of the current module's children are.
    folder: PathBuf,
    read: &'a dyn Fn(&Path) -> Option<String>,
    outcome: Result<()>,
}

impl Loader<'_> {
    fn module(&mut self) -> &mut Module {
        &mut self.modules[self.current]
    }

    fn load_first_of(&mut self, files: &[PathBuf]) -> Result<()> {
        let (file, text) = (files.iter())
            .find_map(|file| Some((file, (self.read)(file)?)))
            .with_context(|| format!("cannot read {}", files[0].display()))?;
        let syntax =
            syn::parse_file(&text).with_context(|| format!("cannot parse {}", file.display()))?;
        self.module().file = file.clone();
        self.visit_file(&syntax);
        Ok(())
    }

    fn bind(&mut self, name: &Ident, binding: Binding) {
        self.module().names.push((name.to_string(), binding));
    }

    fn mention(&mut self, path: &[&Ident]) {
        if let Some(last) = path.last() {
            let (path, line) = (words(path), last.span().start().line);
            self.module().mentions.push(Mention { path, line });
        }
    }

    fn import<'a>(&mut self, tree: &'a UseTree, before: &[&'a Ident]) {
        let (last, name) = match tree {
            UseTree::Path(it) => return self.import(&it.tree, &[before, &[&it.ident]].concat()),
            UseTree::Group(it) => return it.items.iter().for_each(|it| self.import(it, before)),
            UseTree::Glob(_) => {
                self.module().globs.push(words(before));
                return self.mention(before);
            }
            UseTree::Name(it) => (&it.ident, None),
            UseTree::Rename(it) => (&it.ident, Some(&it.rename)),
        };
        let mut path = before.to_vec();
        if last != "self" || path.is_empty() {
            path.push(last);
        }
        let name = name.unwrap_or(path[path.len() - 1]);
        self.bind(name, Binding::Import(words(&path)));
        self.mention(&path);
    }

    /// A macro's tokens have no syntax, so this takes all that looks like a path.
    fn scan(&mut self, tokens: &TokenStream) {
        let tokens = Vec::from_iter(tokens.clone());
        let is = |at: usize, mark| matches!(tokens.get(at), Some(TokenTree::Punct(it)) if it.as_char() == mark);
        let joins = |at: usize| {
            matches!(tokens.get(at), Some(TokenTree::Punct(it)) if it.spacing() == Spacing::Joint)
                && is(at, ':')
                && is(at + 1, ':')
        };
        let mut path = Vec::new();
        for (at, token) in tokens.iter().enumerate() {
            match token {
                TokenTree::Group(group) => self.scan(&group.stream()),
                TokenTree::Ident(word) if !is(at.wrapping_sub(1), '.') => {
                    path.push(word);
                    if !joins(at + 1) {
                        self.mention(&std::mem::take(&mut path));
                    }
                }
                _ if !is(at, ':') => self.mention(&std::mem::take(&mut path)),
                _ => {}
            }
        }
    }
}

impl Visit<'_> for Loader<'_> {
    fn visit_item(&mut self, item: &Item) {
        let name = match item {
            Item::Const(it) => Some(&it.ident),
            Item::Enum(it) => Some(&it.ident),
            Item::Fn(it) => Some(&it.sig.ident),
            Item::Macro(it) => it.ident.as_ref(),
            Item::Static(it) => Some(&it.ident),
            Item::Struct(it) => Some(&it.ident),
            Item::Trait(it) => Some(&it.ident),
            Item::Type(it) => Some(&it.ident),
            Item::Union(it) => Some(&it.ident),
            _ => None,
        };
        if let Some(name) = name {
            self.bind(name, Binding::Item);
        }
        visit::visit_item(self, item);
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        let (parent, child) = (self.current, self.modules.len());
        self.bind(&item.ident, Binding::Child(child));
        self.modules.push(Module {
            name: match parent {
                0 => item.ident.to_string(),
                _ => format!("{}::{}", self.modules[parent].name, item.ident),
            },
            parent: Some(parent),
            file: self.modules[parent].file.clone(),
            ..Module::default()
        });
        self.current = child;
        let outer_folder = self.folder.clone();
        let files = if let Some(path) = path_attribute(item) {
            let file = self.modules[parent].file.with_file_name(path);
            self.folder = file.with_file_name("");
            vec![file]
        } else {
            self.folder.push(item.ident.to_string());
            vec![self.folder.with_extension("rs"), self.folder.join("mod.rs")]
        };
        if let Some((_, items)) = &item.content {
            items.iter().for_each(|item| self.visit_item(item));
        } else if let Err(error) = self.load_first_of(&files) {
            self.outcome = Err(error);
        }
        self.folder = outer_folder;
        self.current = parent;
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if item.leading_colon.is_none() {
            self.import(&item.tree, &[]);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.mention(&Vec::from_iter(path.segments.iter().map(|it| &it.ident)));
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.scan(&call.tokens);
        visit::visit_macro(self, call);
    }

    fn visit_pat_ident(&mut self, pattern: &syn::PatIdent) {
        self.module().variables.insert(pattern.ident.to_string());
        visit::visit_pat_ident(self, pattern);
    }

    fn visit_attribute(&mut self, _: &syn::Attribute) {}
}

fn path_attribute(item: &syn::ItemMod) -> Option<String> {
    let attribute = item.attrs.iter().find(|it| it.path().is_ident("path"))?;
    match &attribute.meta.require_name_value().ok()?.value {
        Expr::Lit(ExprLit {
            lit: Lit::Str(path),
            ..
        }) => Some(path.value()),
        _ => None,
    }
}

fn words(path: &[&Ident]) -> Vec<String> {
    path.iter().map(ToString::to_string).collect()
}
