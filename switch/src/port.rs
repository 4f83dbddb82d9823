//! A common interface to the two kinds of port: DPDK devices and kernel interfaces.

use anyhow::Result;
use fairswitch_datapath::packet::Burst;
use fairswitch_dpdk::{Device, DeviceConfig, GsoPool, Mbuf, RxQueue, TxQueue};
use fairswitch_pipelines::stats::DeviceReport;
use fairswitch_units::Time;

use crate::af_packet::{KernelInterface, KernelReceiver, KernelSender};

/// The opened device of one port.
pub(crate) enum PortDevice {
    Dpdk(Device),
    Kernel(KernelInterface),
}

/// One RX queue of a [`PortDevice`]. A single lcore polls it.
pub(crate) enum PortRxQueue<'a> {
    Dpdk(RxQueue<'a>),
    Kernel(Box<KernelReceiver<'a>>),
}

/// One TX queue of a [`PortDevice`]. A single lcore sends on it.
pub(crate) enum PortTxQueue<'a> {
    Dpdk(TxQueue<'a>),
    Kernel(KernelSender<'a>),
}

/// The RX queues and the TX queues of one port.
pub(crate) type PortQueues<'a> = (Vec<PortRxQueue<'a>>, Vec<PortTxQueue<'a>>);

impl PortDevice {
    /// Starts the device with `config` and returns its queues. Call it at most once. `gso_pool` must be `None` unless
    /// every egress port of the received packets is a kernel interface.
    pub(crate) fn start(&self, config: DeviceConfig, gso_pool: Option<GsoPool>) -> Result<PortQueues<'_>> {
        Ok(match self {
            PortDevice::Dpdk(device) => {
                let (rx, tx) = device.start(config)?;
                (
                    rx.into_iter().map(PortRxQueue::Dpdk).collect(),
                    tx.into_iter().map(PortTxQueue::Dpdk).collect(),
                )
            }
            PortDevice::Kernel(interface) => {
                let rx = KernelReceiver::start(interface, config.pool, gso_pool)?;
                (
                    vec![PortRxQueue::Kernel(Box::new(rx))],
                    (0..config.tx_queue_count)
                        .map(|_| PortTxQueue::Kernel(KernelSender::new(interface)))
                        .collect(),
                )
            }
        })
    }

    /// Reads the link state and the device's counters. Any thread may call this. For a kernel interface, also rebinds
    /// its sockets if necessary and updates the link state that enables transmission.
    pub(crate) fn fetch_status(&self) -> DeviceReport {
        match self {
            PortDevice::Dpdk(device) => device.fetch_status(),
            PortDevice::Kernel(interface) => interface.fetch_status(),
        }
    }
}

impl PortRxQueue<'_> {
    /// Receives packets into the empty burst `packets`. `saturated_at` is the time of the lcore's previous iteration if
    /// that iteration received a full burst.
    #[inline(always)]
    pub(crate) fn receive_burst(&mut self, packets: &mut Burst<Mbuf>, saturated_at: Option<Time>) {
        match self {
            PortRxQueue::Dpdk(queue) => queue.receive_burst(packets),
            PortRxQueue::Kernel(receiver) => receiver.receive_burst(packets, saturated_at),
        }
    }
}

impl PortTxQueue<'_> {
    /// Removes and sends packets from the front of `packets`. Those that the queue cannot accept remain in the burst.
    #[inline(always)]
    pub(crate) fn send_burst(&mut self, packets: &mut Burst<Mbuf>) {
        match self {
            PortTxQueue::Dpdk(queue) => queue.send_burst(packets),
            PortTxQueue::Kernel(sender) => sender.send_burst(packets),
        }
    }

    /// Transmits any packets that were accepted but held back for batching.
    pub(crate) fn flush(&mut self) {
        if let PortTxQueue::Kernel(sender) = self {
            sender.flush();
        }
    }

    /// Returns whether, as of `now`, the device has permanently rejected the packet of `length` bytes that
    /// [`PortTxQueue::send_burst`] has just left at the front of its burst.
    pub(crate) fn should_drop_unsent(&mut self, length: u32, now: Time) -> bool {
        if let PortTxQueue::Dpdk(queue) = self { queue.should_drop_unsent(length, now) } else { false }
    }

    /// Services a DPDK bond, or flushes a kernel interface's batch if the iteration added no packet to it. The lcore
    /// calls this once per iteration of its loop.
    #[inline(always)]
    pub(crate) fn finish_iteration(&mut self) {
        match self {
            PortTxQueue::Dpdk(queue) => queue.poll_bond(),
            PortTxQueue::Kernel(sender) => sender.finish_iteration(),
        }
    }
}
