//! `fairswitch-lab gen` on both sides of a switch, over memif.

use std::process::Command;

use super::TestEnv;

impl TestEnv {
    /// Returns the DPDK device string for the `role` end (`server` or `client`) of memif link `id`.
    pub(crate) fn format_memif_device(&self, id: u32, role: &str) -> String {
        format!(
            "net_memif{id},role={role},id={id},socket={},socket-abstract=no",
            self.resolve_path("memif").display()
        )
    }

    /// Returns the configuration of the cross-connected memif ports `in` and `out`. Keys appended to it
    /// belong to `out`.
    pub(crate) fn format_generator_ports(&self) -> String {
        format!(
            "[[port]]\nname = 'in'\ndevice = '{}'\nforward_to = 'out'\n\
             [[port]]\nname = 'out'\ndevice = '{}'\nforward_to = 'in'\n",
            self.format_memif_device(0, "server"),
            self.format_memif_device(1, "server")
        )
    }

    /// Builds a `fairswitch-lab gen` command with `flags` that sends to port `in` and receives from port
    /// `out`.
    pub(crate) fn build_generator_command(&self, flags: &str) -> Command {
        let tx = self.format_memif_device(0, "client");
        let rx = self.format_memif_device(1, "client");
        self.build_command(&format!("fairswitch-lab gen --tx {tx} --rx {rx} {flags}"))
    }
}
