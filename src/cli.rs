//! The command line. Its doc comments are the help and the manual pages.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand, ValueHint};

use crate::arguments::{Clear, Route, Show, Switch, duration};
use crate::{commands, logging};

const AFTER_HELP: &str = "\
A command or a flag may be cut short while it is unambiguous, as in `ripwire sh nei`.

Exit codes: 0 success, 1 failure, 2 usage error, 3 invalid configuration,
4 not running or not ready, 5 not permitted.";

/// An IPv4 and IPv6 router for Linux: XDP and AF_XDP forwarding, RIPv2 and RIPng
#[derive(Parser)]
#[command(name = "ripwire", version, after_help = AFTER_HELP)]
#[command(infer_subcommands = true, infer_long_args = true)]
pub struct Cli {
    /// The configuration file, which also says which router a command is for
    #[arg(short, long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath)]
    #[arg(default_value = config::DEFAULT_FILE, display_order = 100)]
    pub config: PathBuf,
    /// Report as JSON
    #[arg(long, global = true, display_order = 101)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the router
    ///
    /// Starts the dataplane and control processes, and replaces one that dies or hangs. SIGHUP
    /// reloads the file. SIGTERM and SIGINT withdraw the routes, detach and leave nothing behind.
    Run(logging::Options),
    /// Run the dataplane process alone
    Dataplane(logging::Options),
    /// Run the control process alone
    Control(logging::Options),
    /// Build a small network in namespaces, show it working, and remove it
    ///
    /// Needs root and nothing else, and leaves the machine's own network alone.
    Demo,
    /// Validate the configuration file; needs no privilege
    Check,
    /// Say whether this machine can run this configuration, and how to mend what is wrong
    ///
    /// Changes nothing. Exits with 1 when it finds a problem, and with 0 after warnings alone.
    Doctor,
    /// Show what the running router knows
    #[command(subcommand)]
    Show(Show),
    /// The same as `show status`
    Status,
    /// Look a destination up
    #[command(subcommand)]
    Route(Route),
    /// Ask any RIP router for its routes
    ///
    /// The question goes through the control process when that is running, since some routers
    /// answer only the RIP port.
    Query(commands::query::Options),
    /// Apply the configuration file to the running router, and print what changed
    ///
    /// Without --confirm-within, it also confirms an earlier reload that had it.
    Reload {
        /// Roll back unless `ripwire confirm` follows within this time, such as 60s
        #[arg(long, value_name = "TIME", value_parser = duration)]
        confirm_within: Option<Duration>,
        /// Only print how the file differs from what runs, and change nothing
        #[arg(long, conflicts_with = "confirm_within")]
        dry_run: bool,
    },
    /// Keep the configuration of a `reload --confirm-within`
    Confirm,
    /// Replace the router's processes by this binary while packets keep flowing
    ///
    /// The new processes use the last accepted configuration, whatever the file holds by now.
    Restart,
    /// Announce every transit route as unreachable, and keep forwarding
    Drain,
    /// Announce the transit routes again
    Undrain,
    /// Hand a port to Linux altogether, for tcpdump or ethtool, or take it back
    Fastpath { state: Switch, port: String },
    /// Have the router forget routes, neighbours or counts
    #[command(subcommand)]
    Clear(Clear),
    /// Show or change how much the running processes log
    ///
    /// The level outlasts `restart` and the replacement of a process, but not a stop.
    LogLevel {
        /// The least serious events to log from now on
        #[arg(ignore_case = true, value_parser = logging::level_parser())]
        level: Option<linux::log_level::Level>,
    },
    /// Tell the fate of single packets, or show RIP's
    ///
    /// Shows each packet that the XDP program or a worker sees: its route, its next hop, or why it
    /// went to Linux. tcpdump does not see those that the fast path forwards. Under load it misses
    /// some, and never holds a packet up. With --pcapng it captures whole packets for Wireshark.
    Trace(commands::trace::Options),
    /// Watch live packet rates
    Top(commands::top::Options),
    /// Remove whatever a killed ripwire left in the kernel
    Detach,
    /// Write the manual pages and shell completions into a folder
    #[command(hide = true)]
    Generate { folder: PathBuf },
    /// Read the configuration file for the control process that started this
    #[command(hide = true)]
    Reader,
}
