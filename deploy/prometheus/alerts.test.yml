# Each alert is quiet while all is well, and fires after its fault begins at 150 s.
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - interval: 15s
    input_series:
      - { series: 'up{job="pmud"}', values: 1x9 0x20 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudDown }
      - eval_time: 7m
        alertname: PmudDown
        exp_alerts:
          - exp_labels: { severity: critical, job: pmud }
            exp_annotations:
              summary: pmud does not answer
              action: Read `journalctl -u pmud` or the container's log, and start it again.

  - interval: 15s
    input_series:
      - { series: 'pmud_source_up{station="NORTH"}', values: 1x9 0x20 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudAdcSilent }
      - eval_time: 7m
        alertname: PmudAdcSilent
        exp_alerts:
          - exp_labels: { severity: critical, condition: no_samples, station: NORTH }
            exp_annotations:
              summary: No usable samples come from the ADC
              action: Open /readyz for the cause, then check the ADC's power and cable.

  - interval: 15s
    input_series:
      - { series: 'pmud_input_losses_total{station="NORTH",cause="lost"}', values: 0x9 1+1x20 }
      - { series: 'pmud_input_losses_total{station="NORTH",cause="repeated"}', values: 0+1x30 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudSamplesLost }
      - eval_time: 7m
        alertname: PmudSamplesLost
        exp_alerts:
          - exp_labels: { severity: warning, condition: packets_lost, station: NORTH, cause: lost }
            exp_annotations:
              summary: Packets from an ADC or a device are lost or unusable
              action: For `overload`, give the daemon more CPU; otherwise check the link and the sender.

  - interval: 15s
    input_series:
      - { series: 'pmud_clock_locked{station="NORTH"}', values: 1x9 0x20 }
      - { series: 'pmud_source_up{station="NORTH"}', values: 1x30 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudClockUnlocked }
      - eval_time: 7m
        alertname: PmudClockUnlocked
        exp_alerts:
          - exp_labels: { severity: warning, condition: clock_unlocked, station: NORTH }
            exp_annotations:
              summary: The samples' time is not synchronised
              action: Check the GNSS antenna and the pulse; do not compare this station's angles meanwhile.

  - interval: 15s
    input_series:
      - { series: 'pmud_frames_late_total{stream="main"}', values: 0+1x9 100+100x20 }
      - { series: 'pmud_frames_total{stream="main"}', values: 0+900x30 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudLatencyHigh }
      - eval_time: 7m
        alertname: PmudLatencyHigh
        exp_alerts:
          - exp_labels: { severity: warning, stream: main }
            exp_annotations:
              summary: Over 1 % of frames leave after the class's latency limit
              action: Run `pmud check` for the expected latency, then look at the host's load and the ADC's packet length.

  - interval: 15s
    input_series:
      - { series: 'pmud_clients{stream="main"}', values: 1x9 0x20 }
      - { series: 'pmud_clients_expected{stream="main"}', values: 1x30 }
      - { series: 'pmud_clients{stream="spontaneous"}', values: 0x30 }
      - { series: 'pmud_clients_expected{stream="spontaneous"}', values: 0x30 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudNoPdc }
      - eval_time: 7m
        alertname: PmudNoPdc
        exp_alerts:
          - exp_labels: { severity: warning, stream: main }
            exp_annotations:
              summary: No PDC is connected
              action: Check the PDC and the firewall; the log names any client that was refused.

  - interval: 15s
    input_series:
      - { series: 'pmud_client_faults_total{stream="main",cause="too_slow"}', values: 0x9 1x20 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudClientDropped }
      - eval_time: 7m
        alertname: PmudClientDropped
        exp_alerts:
          - exp_labels: { severity: warning, stream: main, cause: too_slow }
            exp_annotations:
              summary: A PDC stopped reading and was dropped
              action: The log gives its address; check that PDC and its link, or raise `queue_s`.

  - interval: 15s
    input_series:
      - { series: 'pmud_frequency_min_hertz{station="NORTH"}', values: 59.9x9 59.3x20 }
      - { series: 'pmud_frequency_max_hertz{station="NORTH"}', values: 60.1x30 }
      - { series: 'pmud_nominal_frequency_hertz{station="NORTH"}', values: 60x30 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudFrequencyOutOfBand }
      - eval_time: 7m
        alertname: PmudFrequencyOutOfBand
        exp_alerts:
          - exp_labels: { severity: warning, station: NORTH }
            exp_annotations:
              summary: The frequency was more than 0.5 Hz from nominal
              action: Compare with other stations; if all agree it is the grid, so tell the control room.

  - interval: 15s
    input_series:
      - { series: 'pmud_voltage_min_volts{station="NORTH",circuit="BUS1",signal="B"}', values: 7100x9 5000x20 }
      - { series: 'pmud_voltage_min_volts{station="NORTH",circuit="BUS1",signal="neg"}', values: 5x30 }
      - { series: 'pmud_voltage_max_volts{station="NORTH",circuit="BUS1",signal="B"}', values: 7300x30 }
      - { series: 'pmud_voltage_rated_volts{station="NORTH",circuit="BUS1"}', values: 7200x30 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudVoltageOutOfBand }
      - eval_time: 7m
        alertname: PmudVoltageOutOfBand
        exp_alerts:
          - exp_labels: { severity: warning, station: NORTH, circuit: BUS1, signal: B }
            exp_annotations:
              summary: A phase was more than 10 % from its rated voltage
              action: If other stations saw nothing, check the transformer's fuse; otherwise tell the control room.

  - interval: 15s
    input_series:
      - { series: 'pmud_frames_invalid_total{station="NORTH",stream="main",cause="clipped"}', values: 0x9 5+5x20 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudClipping }
      - eval_time: 7m
        alertname: PmudClipping
        exp_alerts:
          - exp_labels: { severity: warning, station: NORTH, stream: main, cause: clipped }
            exp_annotations:
              summary: The ADC clipped
              action: Lower the analogue gain, or widen the ADC's input range.

  - interval: 15s
    input_series:
      - { series: 'pmud_wiring_fault{station="NORTH",circuit="BUS1",fault="reversed_rotation"}', values: 0x9 1x20 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudWrongRotation }
      - eval_time: 7m
        alertname: PmudWrongRotation
        exp_alerts:
          - exp_labels: { severity: critical, condition: miswired, station: NORTH, circuit: BUS1, fault: reversed_rotation }
            exp_annotations:
              summary: Phases are swapped or inverted
              action: Look at the console's phasor diagram, then correct the wiring, `channels` or the channel's `gain`.

  - interval: 15s
    input_series:
      - { series: 'pmud_config_reload_failed', values: 0x9 1x20 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudReloadRefused }
      - eval_time: 7m
        alertname: PmudReloadRefused
        exp_alerts:
          - exp_labels: { severity: warning, condition: reload_refused }
            exp_annotations:
              summary: The last reload was refused, so a restart would fail
              action: Run `pmud check` on the file, correct it, and reload.

  - interval: 15s
    input_series:
      - { series: 'pmud_condition{condition="time_refuted",severity="warning",station="NORTH"}', values: _x10 1x20 }
      - { series: 'pmud_condition{condition="host_unsynchronised",severity="notice"}', values: 1x30 }
      - { series: 'pmud_condition_info{condition="time_refuted",severity="warning",remedy="Set it."}', values: 1x30 }
      - { series: 'pmud_condition_info{condition="host_unsynchronised",severity="notice",remedy="NTP"}', values: 1x30 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudCondition }
      - eval_time: 7m
        alertname: PmudCondition
        exp_alerts:
          - exp_labels: { severity: warning, condition: time_refuted, station: NORTH, remedy: Set it. }
            exp_annotations:
              summary: pmud reports time_refuted; /readyz gives the figures
              action: Set it.

  - interval: 15s
    input_series:
      - { series: 'pmud_data_valid{station="NORTH",stream="main"}', values: 1x9 0x20 }
      - { series: 'pmud_data_valid{station="SILENT",stream="main"}', values: 0x30 }
      - { series: 'pmud_source_up{station="SILENT"}', values: 0x30 }
      - series: 'pmud_condition{condition="frames_invalid",severity="critical",station="FITFUL",stream="main"}'
        values: _x10 1x20
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudFramesInvalid }
      - eval_time: 7m
        alertname: PmudFramesInvalid
        exp_alerts:
          - exp_labels: { severity: critical, condition: frames_invalid, station: NORTH, stream: main }
            exp_annotations: &invalid
              summary: A station's frames stay invalid
              action: Open /readyz for the cause and its remedy.
          - exp_labels: { severity: critical, condition: frames_invalid, station: FITFUL, stream: main }
            exp_annotations: *invalid

  - interval: 15s
    input_series:
      - { series: 'pmud_frames_total{stream="main"}', values: 0+900x9 8100x20 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudFramesStopped }
      - eval_time: 7m
        alertname: PmudFramesStopped
        exp_alerts:
          - exp_labels: { severity: critical, condition: frames_stopped, stream: main }
            exp_annotations:
              summary: A stream sends no frames
              action: Read the log for the cause, and restart pmud.

  - interval: 15s
    input_series:
      - { series: 'pmud_condition{condition="archive_failed",severity="warning"}', values: _x10 1x20 }
      - { series: 'pmud_condition_info{condition="archive_failed",remedy="Free the disk."}', values: 1x30 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudCondition }
      - eval_time: 7m
        alertname: PmudCondition
        exp_alerts:
          - exp_labels: { severity: warning, condition: archive_failed, remedy: Free the disk. }
            exp_annotations:
              summary: pmud reports archive_failed; /readyz gives the figures
              action: Free the disk.

  - interval: 15s
    input_series:
      - { series: 'pmud_oscillation_level{station="NORTH"}', values: 0x9 1 0x9 1 2 0x9 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PmudOscillationWarning }
      - eval_time: 3m
        alertname: PmudOscillationWarning
        exp_alerts:
          - exp_labels: { severity: warning, condition: oscillation_warning, station: NORTH }
            exp_annotations:
              summary: The grid has a poorly damped oscillation
              action: The console names the mode. Compare with other stations, and run `pmud modes` on the archive.
      - { eval_time: 3m, alertname: PmudOscillationAlarm }
      - { eval_time: 5m45s, alertname: PmudOscillationWarning }
      - eval_time: 5m45s
        alertname: PmudOscillationAlarm
        exp_alerts:
          - exp_labels: { severity: critical, condition: oscillation_alarm, station: NORTH }
            exp_annotations:
              summary: The grid has an oscillation that is hardly damped, or grows
              action: The console names the mode. Tell the control room.
      - { eval_time: 7m, alertname: PmudOscillationAlarm }
