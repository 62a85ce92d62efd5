use std::time::Duration;

use ::rip::{Algorithm, Key, Metric, ReceiveMode, Rule, Secret, SendMode};
use control::kernel::Protocol;

use super::*;

const SECRET: &str = "hunter2";

fn source(text: &str) -> Source {
    Source {
        path: "/etc/r.toml".into(),
        text: text.to_owned(),
        files: [("/etc/key".into(), format!("{SECRET}\r\n").into())].into(),
    }
}

fn settings(text: &str) -> Settings {
    interpret(&source(text)).unwrap()
}

fn mistakes(text: &str) -> String {
    interpret(&source(text)).unwrap_err()
}

fn on_eth0(keys: &str) -> String {
    format!("[[interface]]\nname = \"eth0\"\n{keys}")
}

#[test]
fn route_maps_takes_the_first_releases_values_and_auto() {
    use control::kernel::RouteMaps::{Always, Auto, Never};
    let file = |line| on_eth0(&format!("[dataplane]\n{line}"));
    for (line, meaning) in [
        ("", Auto),
        ("route_maps = 'Auto'", Auto),
        ("route_maps = true", Always),
        ("route_maps = false", Never),
    ] {
        assert_eq!(settings(&file(line)).kernel.fast_path.route_maps, meaning);
    }
    assert!(mistakes(&file("route_maps = 'true'")).contains("true or false without quotes"));
}

#[test]
fn the_smallest_file_has_the_documented_defaults() {
    let settings =
        settings("[[interface]]\nname = 'a'\n[[interface]]\nname = 'b'\noptional = true");
    assert_eq!(settings.run_dir.path(), Path::new("/run/ripwire"));
    assert_eq!(settings.dataplane.pin_dir, Path::new("/sys/fs/bpf/ripwire"));
    assert_eq!(settings.dataplane.interfaces, ["a", "b"]);
    assert_eq!(settings.required_interfaces, ["a"]);
    assert_eq!(settings.kernel.protocol, Protocol(189));
    assert!(settings.metrics.unwrap().ip().is_loopback());
    let interfaces = ["a", "b"].map(::rip::InterfaceConfig::new).into();
    assert_eq!(
        settings.speaker.rip,
        ::rip::Config {
            interfaces,
            ..Default::default()
        }
    );
}

#[test]
fn rip_settings_reach_their_fields() {
    let settings = settings(&format!(
        r#"[rip]
        redistribute = ["connected", "Static", {{ source = "bgp", metric = 3, tag = 7 }}, 200]
        routes = ["0.0.0.0/0", {{ prefix = "fd00::/8", metric = 5 }}]
        trigger_delay = ["10ms", "50MS"]
        trigger_burst = 0
        kernel_protocol = 190
        kernel_table = 44
        {}"#,
        on_eth0("")
    ));
    let rip = settings.speaker.rip;
    let sources: Vec<_> = (rip.redistribute.iter())
        .map(|r| (r.source.as_str(), r.metric.get(), r.tag))
        .collect();
    assert_eq!(
        sources,
        [
            ("connected", 1, 0),
            ("static", 1, 0),
            ("bgp", 3, 7),
            ("200", 1, 0)
        ]
    );
    assert_eq!(settings.kernel.redistribute, [3, 4, 186, 200].map(Protocol));
    assert_eq!(settings.kernel.protocol, Protocol(190));
    assert_eq!(settings.kernel.table.0, 44);
    assert_eq!(
        rip.routes
            .iter()
            .map(|route| route.metric.get())
            .collect::<Vec<_>>(),
        [1, 5]
    );
    assert_eq!(
        rip.timers.trigger_delay,
        Duration::from_millis(10)..=Duration::from_millis(50)
    );
    assert_eq!(rip.timers.trigger_burst, 0);
}

#[test]
fn interface_settings_reach_their_fields() {
    let settings = settings(&on_eth0(
        r#"cost = 4
        send = "V1-Compatible"
        accept_from = ["10.0.0.2", "fe80::/10"]
        bfd = true
        bfd_interval = "100ms"
        import = { deny = ["10.66.0.0/16", { tag = 9 }], offsets = [{ prefix = "10.0.0.0/8", max_length = 24, add = 2 }] }
        keys = [{ id = 1, algorithm = "HMAC-SHA256", secret_file = "key", send_from = 1970-01-02T00:00:00Z }]"#,
    ));
    let eth0 = &settings.speaker.rip.interfaces[0];
    assert_eq!((eth0.cost.get(), eth0.send), (4, SendMode::V1Compatible));
    assert_eq!(eth0.receive_mode(), ReceiveMode::V2);
    assert_eq!(
        eth0.accept_from.as_ref().unwrap()[0].to_string(),
        "10.0.0.2/32"
    );
    assert_eq!(
        eth0.bfd.as_ref().unwrap().transmit_interval,
        Duration::from_millis(100)
    );
    assert_eq!(
        eth0.import.deny,
        [
            Rule::within("10.66.0.0/16".parse().unwrap()),
            Rule::default().tagged(9)
        ]
    );
    let beyond = |prefix: &str| {
        eth0.import
            .apply(::rip::Subject::new(prefix.parse().unwrap(), 0, Metric::ONE))
            .map(|passed| passed.metric.get())
    };
    assert_eq!(
        [beyond("10.1.0.0/24"), beyond("10.1.0.0/25")],
        [Some(3), Some(1)]
    );
    let mut key = Key::new(1, Algorithm::HmacSha256, Secret::new(SECRET));
    key.send.from = Some(86_400);
    assert_eq!(eth0.keys, [key]);
}

#[test]
fn a_mistake_names_its_place_its_cause_and_the_nearest_name() {
    for (keys, expected) in [
        (
            "cots = 2",
            "3:1: interface: unknown key `cots`; did you mean `cost`?",
        ),
        (
            "split-horizon = 'none'",
            "3:1: interface: unknown key `split-horizon`; did you mean `split_horizon`?",
        ),
        (
            "cost = 16",
            "3:8: interface.cost: expected a whole number from 1 to 15, found 16",
        ),
        (
            "passive = 'yes'",
            "3:11: interface.passive: expected true or false, without quotes, found \"yes\"",
        ),
        (
            "split_horizon = 'posion'",
            r#"3:17: interface.split_horizon: expected one of "poison", "simple", "none", found "posion"; did you mean "poison"?"#,
        ),
        (
            "summaries = ['10.1.2.3/16']",
            r#"3:14: interface.summaries: 10.1.2.3/16 has bits set past its length; did you mean "10.1.0.0/16"?"#,
        ),
        (
            "unicast_only = true",
            "3:16: interface.unicast_only: `unicast_only` needs `neighbors` to send to",
        ),
        (
            "[[interface]]\nname = 'eth0'",
            "4:8: interface.name: eth0 is listed twice",
        ),
        (
            "[[interface]]\nnmae = 'eth1'",
            "4:1: interface: unknown key `nmae`; did you mean `name`?",
        ),
        (
            "[[interface]]\ncost = 1",
            "3:1: interface: `name` is missing",
        ),
        (
            "[rip]\ntimeout = 180",
            r#"4:11: rip.timeout: expected a time with its unit, such as "30s" or "500ms", found 180"#,
        ),
        (
            "[rip]\nkernel_table = 255",
            "4:16: rip.kernel_table: that is the table of the machine's own addresses",
        ),
        (
            "[rip]\nredistribute = ['rip']",
            "4:17: rip.redistribute: that is the protocol of ripwire's own routes; see `kernel_protocol`",
        ),
    ] {
        assert_eq!(mistakes(&on_eth0(keys)), format!("/etc/r.toml:{expected}"));
    }
    assert_eq!(
        mistakes(""),
        "/etc/r.toml:1:1: the file needs at least one [[interface]]"
    );
    assert!(mistakes("[interface]\nname = 'a'").contains("each under [[interface]]"));
    assert!(mistakes("[[interface]]\nname = “a”").contains("typographic quotes"));
    assert!(mistakes("[[interface]]\nname = eth0").contains("quot"));
}

#[test]
fn every_mistake_is_reported_in_the_order_of_the_file() {
    let text = on_eth0("zzz = 1\ncost = 0\nneighbors = ['x', 'y']\n[dataplane]\nengine = 'dpdk'");
    let all = mistakes(&text);
    let lines: Vec<_> = all
        .lines()
        .map(|line| line.split(':').nth(1).unwrap())
        .collect();
    assert_eq!(lines, ["3", "4", "5", "5", "7"]);
}

#[test]
fn bfd_has_an_interval_for_each_direction_and_keys_with_lifetimes() {
    let key =
        |id, more| format!("{{ id = {id}, algorithm = 'sha1', secret_file = 'key', {more} }}");
    let keys = [
        key(1, "accept_until = 1970-01-01T00:03:20Z"),
        key(
            2,
            "send_from = 1970-01-01T00:01:40Z, send_until = 1970-01-01T00:05:00Z",
        ),
    ];
    let text = on_eth0(&format!(
        "bfd = true\nbfd_interval = '1s'\nbfd_receive_interval = '2s'\nbfd_keys = [{}]",
        keys.join(", ")
    ));
    let bfd = settings(&text).speaker.rip.interfaces[0]
        .bfd
        .clone()
        .unwrap();
    assert_eq!(
        [bfd.transmit_interval, bfd.receive_interval],
        [1, 2].map(Duration::from_secs)
    );
    let in_force = [99, 100, 200, 300].map(|time| {
        let keys = bfd.keys_at(time).unwrap();
        (keys.send.unwrap().id(), keys.accept.len())
    });
    assert_eq!(in_force, [(1, 2), (2, 2), (2, 1), (1, 1)]);
    assert!(!format!("{bfd:?}").contains(SECRET));
    assert!(mistakes(&text.replace("id = 2", "id = 1")).contains("two keys have the id 1"));
}

#[test]
fn of_bfd_keys_that_tie_the_first_listed_signs() {
    let keys = [2, 3, 1].map(|id| format!("{{ id = {id}, algorithm = 'sha1', secret = 's' }}"));
    let text = on_eth0(&format!("bfd = true\nbfd_keys = [{}]", keys.join(", ")));
    let bfd = settings(&text).speaker.rip.interfaces[0].bfd.clone();
    assert_eq!(bfd.unwrap().keys_at(0).unwrap().send.unwrap().id(), 2);
}

#[test]
fn no_mistake_shows_a_secret() {
    for keys in [
        "keys = [{ id = 1, algorithm = 'md5', secret = hunter2 }]",
        "keys = [{ id = 1, algorithm = 'md5', secret = 'hunter2 }]",
        "keys = [{ id = 1, algorithm = 'md5', secert = 'hunter2' }]",
        "keys = [{ id = 1, algorithm = 'md5', secret = 'hunter2, and far too long' }]",
        "keys = [{ id = 1, algorithm = 'md5', secret = ['hunter2'] }]",
        "keys = [{ id = 1, algorithm = 'md5', secret_file = 'hunter2' }]",
        "keys = [{ id = 1, algorithm = 'md5', secret = 'x', hunter2 = 1 }]",
        "keys = [{ id = 1, algorithm = 'hunter2', secret = 'md5' }]",
        "keys = [{ id = 'hunter2', algorithm = 'md5', secret = 'x' }]",
        "keys = [{ id = 300, algorithm = 'md5', secret = 'hunter2' }]",
        "bfd_keys = [{ id = 1, algorithm = 'sha1', secret = 'hunter2, and far too long' }]",
        "bfd_keys = [{ id = 1, algorithm = 'hunter2', secret = 'md5' }]",
        "bfd_keys = [{ algorithm = 'password', secret = 'hunter2' }]",
        "bfd_keys = 'hunter2'",
        "keys = ['hunter2']",
        "keys = 'hunter2'",
        "password = 'hunter2'",
    ] {
        let message = mistakes(&on_eth0(keys));
        assert!(
            message.starts_with("/etc/r.toml:3:") && !message.contains(SECRET),
            "{message}"
        );
    }
}

#[test]
fn a_bare_word_is_told_to_take_quotes_whatever_it_looks_like() {
    for word in [
        "topsecret",
        "fish",
        "nothing",
        "inside",
        "hunter2",
        "1.2.3",
        "0xzz",
        "007",
        "1__2",
        "2030-13",
        "12:3x",
        "+x",
    ] {
        for keys in [
            format!("keys = [{{ id = 1, algorithm = 'md5', secret={word} }}]"),
            format!("[[interface.keys]]\nsecret={word}"),
        ] {
            let message = mistakes(&on_eth0(&keys));
            assert!(
                message.contains(" in quotes")
                    && !message.contains("boolean")
                    && !message.contains("float"),
                "{word}: {message}"
            );
        }
    }
}

#[test]
fn a_lifetime_may_be_in_any_zone_but_must_name_it() {
    let keyed = |moment| {
        on_eth0(&format!(
            "keys = [{{ id = 1, algorithm = 'md5', secret = 'x', send_from = {moment} }}]"
        ))
    };
    for moment in [
        "1970-01-02T00:00:00Z",
        "1970-01-02T05:30:00+05:30",
        "1970-01-01 16:00:00.25-08:00",
        "1970-01-02T01:00+01:00",
        "' 1970-01-02t01:00:00+01:00'",
        "'1970-01-02 00:00:00z'",
    ] {
        let key = &settings(&keyed(moment)).speaker.rip.interfaces[0].keys[0];
        assert_eq!(key.send.from, Some(86_400), "{moment}");
    }
    for moment in [
        "1970-01-02T00:00:00",
        "1970-01-02",
        "'soon'",
        "1970-01-01T00:00:00+01:00",
    ] {
        assert!(
            mistakes(&keyed(moment)).contains("a time and its zone"),
            "{moment}"
        );
    }
}

#[test]
fn every_way_of_saving_a_file_gives_the_same_settings() {
    let text = format!("# Zürich\n{}\n", on_eth0("cost = 3"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let expected = settings(&text).speaker.rip;
    for bytes in [
        marked.clone().into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        text.chars().map(|latin_1| latin_1 as u8).collect(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
    ] {
        assert_eq!(settings(&encoding::decode(&bytes)).speaker.rip, expected);
    }
}

#[test]
fn latin_1_in_a_value_is_refused_rather_than_guessed() {
    let text = on_eth0("keys = [{ algorithm = 'password', secret = 'grün' }]");
    let bytes: Vec<_> = text.chars().map(|latin_1| latin_1 as u8).collect();
    assert!(mistakes(&encoding::decode(&bytes)).ends_with("save the file as UTF-8"));
}

#[test]
fn an_endless_file_is_refused() {
    let refusal = load(Path::new("/dev/zero")).map(drop).unwrap_err();
    assert_eq!(
        refusal.to_string(),
        "cannot read /dev/zero: it is larger than the limit of 1048576 bytes"
    );
}

#[test]
fn a_broken_file_still_leads_to_its_router() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for text in [
        "run_dir = '/run/r2'\n[[interface]\nname = ",
        "oops = [\nrun_dir = '/run/r2'",
    ] {
        std::fs::write(&file, text).unwrap();
        assert_eq!(locate(file.path()).unwrap().path(), Path::new("/run/r2"));
    }
}

#[test]
fn the_difference_names_each_key_and_hides_secrets() {
    let keyed = |rest: &str, secret: &str| {
        source(&on_eth0(&format!(
            "keys = [{{ id = 1, algorithm = 'md5', secret = '{secret}' }}]\n{rest}"
        )))
    };
    let old = keyed(
        "cost = 2\npassive = true\nimport = { deny = ['10.0.0.0/8'] }",
        "old",
    );
    let new = keyed(
        "cost = 3\nimport.deny = [ \"10.0.0.0/8\", ] # same\n[[interface]]\nname = 'eth1'",
        SECRET,
    );
    let lines: Vec<_> = difference(&old, &new)
        .iter()
        .map(ToString::to_string)
        .collect();
    let expected = [
        "~ interface[eth0].cost = 3 (was 2)",
        "~ interface[eth0].keys[1].secret = (hidden) (was (hidden))",
        "- interface[eth0].passive = true",
        "+ interface[eth1].name = \"eth1\"",
    ];
    assert_eq!(lines, expected);
}

#[test]
fn the_keys_for_other_routers_habits_reach_their_fields() {
    let keys =
        "keys = [{ id = 1, algorithm = 'hmac-sha1', secret = 'x', hash_long_secret = true }]";
    let settings = settings(&on_eth0(&format!("ripng_mtu = 9000\n{keys}")));
    let interface = &settings.speaker.rip.interfaces[0];
    assert_eq!(interface.ripng_mtu, 9000);
    assert!(interface.keys[0].hash_long_secret);
    assert!(mistakes(&on_eth0("ripng_mtu = 1279")).contains("1280"));
}

#[test]
fn a_demand_circuit_without_split_horizon_draws_a_warning() {
    for (demand, warnings) in [(true, 1), (false, 0)] {
        let keys = format!("demand_circuit = {demand}\nsplit_horizon = 'none'");
        assert_eq!(settings(&on_eth0(&keys)).warnings.len(), warnings);
    }
}

#[test]
fn a_prefix_that_rip_cannot_carry_draws_a_warning() {
    let text = on_eth0(
        "summaries = ['10.0.0.0/8', 'fe80::/64']
        [rip]
        routes = ['0.0.0.0/0', '::/0', '224.1.0.0/16']
        [[rip.vrf]]
        name = 'red'
        routes = ['10.1.0.0/16', { prefix = '127.0.0.0/8' }]",
    );
    let warnings = Vec::from_iter(settings(&text).warnings.iter().map(ToString::to_string));
    let beginnings = warnings.iter().filter_map(|it| it.split(", since").next());
    assert_eq!(
        Vec::from_iter(beginnings),
        [
            "RIP cannot carry 127.0.0.0/8, in `routes`",
            "RIP cannot carry 224.1.0.0/16, in `routes`",
            "eth0: RIP cannot carry fe80::/64, in `summaries`",
        ]
    );
}

#[test]
fn a_pattern_is_never_required_and_a_description_stays_as_written() {
    let settings = settings(
        "ignore_interfaces = ['wg9*']
        [[interface]]\nname = 'enp[0-9]s[0-9]f[01]*'\ndescription = ' 007, =A1 '\nweight = 256
        [[interface]]\nname = 'a[b'",
    );
    assert_eq!(settings.required_interfaces, ["a[b"]);
    assert_eq!(settings.descriptions["enp[0-9]s[0-9]f[01]*"], " 007, =A1 ");
    assert_eq!(settings.dataplane.ignored_interfaces, ["wg9*"]);
    assert_eq!(settings.kernel.weights, [256, 1]);
}

#[test]
fn an_interface_inherits_the_timers_that_it_does_not_state() {
    let file = |own| format!("{}\n[rip]\ntimeout = '60s'", on_eth0(own));
    let rip = settings(&file("update_interval = '5s'")).speaker.rip;
    let timers = rip.timers_of(&rip.interfaces[0]);
    assert_eq!(
        [timers.update_interval, timers.timeout].map(|it| it.as_secs()),
        [5, 60]
    );
    assert!(
        mistakes(&file("update_interval = '90s'"))
            .contains("3:19: interface.update_interval: `timeout` must be longer")
    );
    assert_eq!(
        mistakes(&on_eth0("[rip]\ntimeout = '1s'")).lines().count(),
        1
    );
}

#[test]
fn the_options_of_a_link_reach_their_fields() {
    let settings = settings(&on_eth0(
        "ripng = 'Listen-Only'\nsend = 'v2-broadcast'\nttl_security = 'send-only'\ncheck_zero = false
        rip_mtu = 1400\nrip_port = 1520\nripng_port = 1521\ndscp = 0\nonlink = true\nnetworks = ['10.0.0.0/8']
        default_routes = [{ prefix = '::/0', when = ['fd00::/8'] }]
        keys = [{ id = 1, algorithm = 'sha1', secret_hex = '00:fF10' }]",
    ));
    let net = |text: &str| text.parse().unwrap();
    let expected = ::rip::InterfaceConfig {
        ripng_listens_only: true,
        send: SendMode::V2Broadcast,
        ttl_security: ::rip::TtlSecurity::SendOnly,
        check_zero: false,
        rip_mtu: 1400,
        rip_port: 1520,
        ripng_port: 1521,
        dscp: 0,
        onlink: vec![net("0.0.0.0/0")],
        networks: Some(vec![net("10.0.0.0/8")]),
        default_routes: vec![::rip::StaticRoute {
            when: vec![net("fd00::/8")],
            ..::rip::StaticRoute::new(net("::/0"))
        }],
        keys: vec![Key::new(1, Algorithm::Sha1, Secret::new([0, 255, 16]))],
        ..::rip::InterfaceConfig::new("eth0")
    };
    assert_eq!(settings.speaker.rip.interfaces, [expected]);
    assert_eq!(settings.kernel.watched, [net("fd00::/8")]);
}

#[test]
fn a_rule_or_option_that_cannot_work_is_refused() {
    let password = "keys = [{ algorithm = 'password', secret = 'x' }]";
    for (keys, expected) in [
        (
            "export.deny = [{ neighbor = '10.0.0.1' }]",
            "unknown key `neighbor`",
        ),
        (
            "export.rewrite = [{ set.kernel_metric = 1 }]",
            "unknown key `kernel_metric`",
        ),
        ("export.rewrite = [{ tag = 1 }]", "`set` is missing"),
        ("export.rewrite = [{ set = {} }]", "this sets nothing"),
        (
            "import.rewrite = [{ set.next_hop = 'self' }]",
            r#"expected "neighbor", or an address"#,
        ),
        (
            "export.rewrite = [{ set.next_hop = 'fd00::1' }]",
            "link-local",
        ),
        (
            "import.deny = [{ metric = [4, 2] }]",
            "the least and the most",
        ),
        (
            "[rip]\nredistribute = [{ source = 'bgp', deny = [{ tag = 1 }] }]",
            "unknown key `tag`",
        ),
        (
            "[rip]\nroutes = [{ prefix = '::/0', when = [] }]",
            "at least one prefix",
        ),
        (
            "default_routes = ['10.0.0.0/8']",
            r#"expected "0.0.0.0/0" or "::/0""#,
        ),
        ("rip_group = '10.0.0.255'", "expected a multicast address"),
        ("ripng_group = 'ff05::9'", "of the link's scope"),
        (
            "import.deny = [{ except = [{ except = [] }] }]",
            "unknown key `except`",
        ),
        ("onlink = ['fd00::/8']", "this is for IPv4"),
        (&format!("send = 'both'\n{password}"), "RIPv1 cannot carry"),
        (
            "ripng = 'listen-only'\ndemand_circuit = true",
            "both send and receive",
        ),
        (
            "keys = [{ algorithm = 'password', secret_hex = 'abc' }]",
            "digits, in quotes, found something else",
        ),
    ] {
        let found = mistakes(&on_eth0(keys));
        assert!(found.contains(expected), "{keys}: {found}");
    }
}

#[test]
fn the_difference_shows_a_new_order_of_patterns_and_no_secret_in_hex() {
    let file = |first, second, hex| {
        source(&format!(
            "[[interface]]\nname = '{first}'\n[[interface]]\nname = '{second}'
            [[interface]]\nname = 'k'\nkeys = [{{ algorithm = 'password', secret_hex = '{hex}' }}]"
        ))
    };
    let changes = difference(&file("w*", "*0", "aa"), &file("*0", "w*", "bb"));
    assert_eq!(
        Vec::from_iter(changes.iter().map(ToString::to_string)),
        [
            "~ interface[k].keys[0].secret_hex = (hidden) (was (hidden))",
            "~ order of patterns = *0, w* (was w*, *0)",
        ]
    );
}

#[test]
fn a_vrf_inherits_all_but_addresses_and_may_replace_it() {
    let file = on_eth0(
        "summaries = ['10.1.0.0/16']
        [rip]\nroutes = ['10.2.0.0/16']\nredistribute = ['bgp']\nmax_paths = 2
        allow_queries_from = ['10.0.0.0/8']
        [[rip.vrf]]\nname = 'blue'\nredistribute = ['static']
        routes = [{ prefix = '::/0', when = ['fd00::/8'] }]",
    );
    let Settings {
        speaker, kernel, ..
    } = settings(&file);
    let facts = [None, Some("blue"), Some("red")].map(|vrf| {
        let rip = speaker.rip_in(vrf);
        assert_eq!(rip.limits.max_paths.get(), 2);
        let routes = Vec::from_iter(rip.routes.iter().map(|it| it.prefix));
        let protocols = Vec::from_iter(kernel.in_vrf(vrf).redistribute.iter().map(|it| it.0));
        let (source, queriers) = (&rip.redistribute[0].source, rip.allow_queries_from.len());
        format!("{routes:?} {source} {protocols:?} {queriers}")
    });
    assert_eq!(
        facts,
        [
            "[10.2.0.0/16] bgp [186] 1",
            "[::/0] static [3, 4] 0",
            "[] bgp [186] 0"
        ]
    );
    let (blue, net) = (kernel.in_vrf(Some("blue")), |text: &str| {
        text.parse().unwrap()
    });
    assert_eq!(blue.watched, [net("fd00::/8")]);
    assert!(
        ["10.1.0.0/16", "::/0"]
            .iter()
            .all(|it| blue.originated.contains(&net(it)))
    );

    for (more, expected) in [
        ("kernel_protocol = 200", "kernel_protocol"),
        ("[[rip.vrf]]\nname = 'blue'", "blue is listed twice"),
        ("[[rip.vrf]]\nname = 'default'", "go in [rip] itself"),
    ] {
        assert!(
            mistakes(&format!("{file}\n{more}")).contains(expected),
            "{more}"
        );
    }
}

#[test]
fn an_interface_inherits_the_lists_of_a_filter_that_it_does_not_state() {
    let settings = settings(&on_eth0(
        "import.deny = []\n[[interface]]\nname = 'eth1'
        [rip]\nimport = { allow = ['10.0.0.0/8'], deny = ['10.66.0.0/16'] }",
    ));
    let lengths = |it: &::rip::InterfaceConfig| {
        (
            it.import.allow.as_ref().map(Vec::len),
            it.import.deny.len(),
            it.export.deny.len(),
        )
    };
    let found = Vec::from_iter(settings.speaker.rip.interfaces.iter().map(lengths));
    assert_eq!(found, [(Some(1), 0, 0), (Some(1), 1, 0)]);
}
