//! The configuration file, from its encoding to the settings.

use control::configuration::Source;

const SECRET: &str = "hunter2";

pub fn run(data: &[u8]) -> bool {
    let source = Source {
        path: "/ripwire.toml".into(),
        text: config::encoding::decode(data),
        files: [("/key".into(), SECRET.into())].into(),
    };
    let outcome = config::interpret(&source);
    if let Err(mistakes) = &outcome {
        assert!(
            mistakes
                .lines()
                .all(|line| !line.contains(char::is_control)),
            "{mistakes:?}"
        );
        assert!(!mistakes.contains(SECRET) || source.text.contains(SECRET));
    }
    outcome.is_ok()
}

/// The manual's examples.
pub fn seeds() -> Vec<Vec<u8>> {
    let examples = include_str!("../../docs/configuration.md")
        .split("```toml\n")
        .skip(1);
    let mut seeds: Vec<Vec<u8>> = examples
        .filter_map(|rest| Some(rest.split_once("```")?.0.into()))
        .collect();
    seeds.push(include_bytes!("../../packaging/ripwire.toml").into());
    let with_key =
        "\u{feff}[[interface]]\nname='a'\nkeys=[{id=1,algorithm='md5',secret_file='key'}]";
    seeds.push(with_key.encode_utf16().flat_map(u16::to_le_bytes).collect());
    seeds.push(
        "[[interface]]\nname='a'\nbfd=true\nbfd_keys=[{id=1,algorithm='sha1',secret_file='key'}]"
            .into(),
    );
    seeds
}
