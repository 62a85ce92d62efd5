use super::*;

/// The members of each circle in a crate of one file.
fn circles(source: &str) -> Vec<String> {
    let modules = modules::load("lib.rs".as_ref(), &|_| Some(source.into())).unwrap();
    let members = |circle: &String| circle.lines().next().unwrap().replace("lib.rs: ", "");
    find(&modules).iter().map(members).collect()
}

#[test]
fn every_way_to_name_a_sibling_closes_a_circle() {
    for way in [
        "use crate::a::A;",
        "use super::{a::{self as first}};",
        "use crate::a::*;",
        "use crate::A;",
        "use crate::Renamed;",
        "use crate::Globbed;",
        "use crate::a::MadeByMacro;",
        "use super::*; fn f(_: Vec<A>) {}",
        "use super::*; fn f() { a::g() }",
        "fn f() { use crate::a::A; }",
        "fn f() { crate::A::new(); }",
        "fn f() { assert!(x == super::a::g()); }",
        "macro_rules! m { () => { $crate::a::g() } }",
        "mod deep { mod deeper { use crate::A; } }",
    ] {
        let source = |a_uses| {
            format!(
                "pub use a::{{A, A as Renamed, inner::*}};
                 mod a {{ {a_uses} pub struct A; pub fn g() {{}} pub mod inner {{ pub struct Globbed; }} }}
                 mod b {{ pub struct B; {way} }}"
            )
        };
        assert_eq!(circles(&source("use crate::b::B;")), ["a, b"], "{way}");
        assert_eq!(circles(&source("")), [""; 0], "{way}");
    }
}

#[test]
fn what_only_looks_like_a_circle_is_none() {
    for source in [
        "struct P; use a::A; mod a { pub struct A(super::P); }",
        "mod a { use crate::b::B; } mod b { use a::OfAnotherCrate; }",
        "use a::g; mod a { use crate::b; fn g() {} } mod b { use super::*; fn f(g: u8) { g; } }",
        "use a::g; mod a { use crate::b; fn g() {} } mod b { use super::*; fn g() { g() } }",
        "mod a { use crate::b; } mod b { use super::*; fn f() { m!(a, x.a); } }",
    ] {
        assert_eq!(circles(source), [""; 0], "{source}");
    }
}

#[test]
fn a_long_circle_is_told_with_its_files_and_lines() {
    let read = |file: &Path| {
        let text = match file.to_str()? {
            "src/lib.rs" => "mod top;",
            "src/top/mod.rs" => "mod a; mod b; mod c; mod user;",
            "src/top/a.rs" => "use super::b;",
            "src/top/b.rs" => "#[path = \"../part.rs\"] mod part;",
            "src/top/../part.rs" => "\nuse crate::top::c::C;",
            "src/top/c.rs" | "src/top/user.rs" => "use super::a;",
            _ => return None,
        };
        Some(text.to_owned())
    };
    assert_eq!(
        find(&modules::load("src/lib.rs".as_ref(), &read).unwrap()),
        ["src/lib.rs: top::a, top::b, top::c
  top::a uses top::b at src/top/a.rs:1 (super::b)
  top::b uses top::c at src/top/../part.rs:2 (crate::top::c::C)
  top::c uses top::a at src/top/c.rs:1 (super::a)"]
    );
}
