//! The manual's examples work, and its references lead somewhere.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use lab::{Family, Result, stdout_of, wait_until};

use crate::support::{Line, RIPWIRE, project_file, require};

fn pages() -> Result<Vec<(PathBuf, String)>> {
    let docs = fs::read_dir(project_file("docs"))?
        .chain(fs::read_dir(project_file("docs/recipes"))?)
        .flatten()
        .map(|entry| entry.path());
    let paths = docs
        .filter(|path| path.extension().is_some_and(|it| it == "md"))
        .chain([project_file("README.md")]);
    paths
        .map(|path| Ok((path.clone(), fs::read_to_string(path)?)))
        .collect()
}

fn page(name: &str) -> Result<String> {
    Ok(fs::read_to_string(project_file(&format!(
        "docs/{name}.md"
    )))?)
}

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .collect()
}

/// Has a program read a text as the file that follows its arguments.
fn accepts(program: &str, arguments: &str, text: &str) -> Result<String> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, text)?;
    let outcome = stdout_of(
        Command::new(program)
            .args(arguments.split(' '))
            .arg(file.path()),
    );
    outcome.map_err(|error| error.context(text.to_owned()))
}

#[test]
fn every_configuration_passes_check() -> Result<()> {
    let pages = pages()?;
    let example = fs::read_to_string(project_file("packaging/ripwire.toml"))?;
    let configurations: Vec<_> = pages
        .iter()
        .flat_map(|(_, page)| blocks(page, "toml"))
        .chain([&*example])
        .collect();
    assert!(configurations.len() >= 10);
    for text in configurations {
        let report = accepts(RIPWIRE, "check --json -c", text)?;
        assert!(report.contains(r#""warnings": []"#), "{text}{report}");
    }
    Ok(())
}

#[test]
fn bird_and_frr_read_their_examples() -> Result<()> {
    require!("bird", "vtysh");
    let page = page("migrating")?;
    accepts("bird", "-p -c", blocks(&page, "bird")[0])?;
    accepts("vtysh", "-C -f", blocks(&page, "frr")[0]).map(drop)
}

#[test]
fn every_link_leads_to_a_file_and_its_heading() -> Result<()> {
    let mut broken = Vec::new();
    for (path, page) in pages()? {
        let links = page
            .split("](")
            .skip(1)
            .filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                path.clone()
            } else {
                path.with_file_name(file)
            };
            let has_anchor = |page: String| anchors(&page).iter().any(|it| it == anchor);
            if !target.exists() || !anchor.is_empty() && !has_anchor(fs::read_to_string(target)?) {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
    Ok(())
}

/// The anchors that GitHub gives a page's headings. A comment in a block is no heading.
fn anchors(page: &str) -> Vec<String> {
    let prose = page.split("```").step_by(2).flat_map(str::lines);
    let headings = prose.filter_map(|line| Some(line.strip_prefix('#')?.split_once(' ')?.1));
    let anchor = |heading: &str| {
        let words = heading.to_lowercase().replace(' ', "-");
        words.replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
    };
    headings.map(anchor).collect()
}

#[test]
fn every_reason_is_explained() -> Result<()> {
    let (packets, rip) = (page("troubleshooting")?, page("rip")?);
    for reason in forward::Reason::ALL {
        assert!(
            packets.contains(&format!("`{}`", reason.name())),
            "{reason:?}"
        );
    }
    for reason in rip::Reason::ALL {
        assert!(rip.contains(&format!("`{}`", reason.name())), "{reason:?}");
    }
    let causes = page("bfd")?;
    for cause in bfd::Cause::ALL {
        assert!(causes.contains(&format!("`{}`", cause.name())), "{cause:?}");
    }
    Ok(())
}

#[test]
fn every_test_that_the_table_of_rfcs_names_exists() -> Result<()> {
    let page = page("rip")?;
    let named: Vec<_> = page
        .split('`')
        .skip(1)
        .step_by(2)
        .filter_map(|code| code.split_once("::"))
        .filter(|it| it.0.len() > 3 && !it.0.contains(char::is_numeric))
        .collect();
    assert!(named.len() > 30);
    for (module, test) in named {
        let file = project_file(&format!("rip/tests/protocol/{module}.rs"));
        let source = fs::read_to_string(&file)
            .or_else(|_| fs::read_to_string(file.with_extension("").join("mod.rs")))?;
        assert!(source.contains(&format!("fn {test}")), "{module}::{test}");
    }
    Ok(())
}

/// Each `$` line of a recipe must print the lines after it, in order. `…` stands for anything.
#[test]
fn every_bpftool_recipe_prints_what_the_page_shows() -> Result<()> {
    require!("bpftool", "jq");
    let net = Line::new()?;
    for family in Family::BOTH {
        net.bob.own(family.network(9))?;
        net.router.add_route(family.network(9), Line::bob(family))?;
    }
    let ripwire = net.start("afxdp")?;
    let page = page("bpftool")?;
    let recipes: Vec<_> = blocks(&page, "console")
        .into_iter()
        .flat_map(|block| block.split("$ ").skip(1))
        .collect();
    assert!(recipes.len() >= 8);
    for recipe in recipes {
        let (command, shown) = recipe.split_once('\n').unwrap_or((recipe, ""));
        wait_until(&format!("`{command}` prints\n{shown}"), || {
            let printed = stdout_of(
                net.router
                    .command("bash")
                    .args(["-o", "pipefail", "-c", command])
                    .current_dir(ripwire.pin_dir()),
            )?;
            let squeezed = |text: &str| text.split_whitespace().collect::<String>();
            let all = squeezed(&printed);
            let rest = shown.split(['…', '\n']).try_fold(&*all, |rest, part| {
                Some(rest.split_once(&squeezed(part))?.1)
            });
            anyhow::ensure!(rest.is_some(), "it prints\n{printed}");
            Ok(true)
        })?;
    }
    Ok(())
}
