groups:
  - name: pmud
    rules:
      - alert: PmudDown
        expr: up{job="pmud"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: pmud does not answer
          action: Read `journalctl -u pmud` or the container's log, and start it again.

      # Every condition in pmud's own list, with its severity and remedy. Those left out have a rule of their own.
      - alert: PmudCondition
        expr: >-
          pmud_condition{severity!="notice",
          condition!~"no_samples|packets_lost|clock_unlocked|miswired|reload_refused|frames_invalid|frames_stopped",
          condition!~"oscillation_warning|oscillation_alarm"}
          * on(job, instance, condition) group_left(remedy) pmud_condition_info
        for: 15s
        annotations:
          summary: pmud reports {{ $labels.condition }}; /readyz gives the figures
          action: "{{ $labels.remedy }}"

      - alert: PmudFramesInvalid
        expr: >-
          max without(condition, severity) (pmud_condition{condition="frames_invalid"})
          or pmud_data_valid == 0 unless on(job, instance, station) pmud_source_up == 0
        for: 1m
        labels: { severity: critical, condition: frames_invalid }
        annotations:
          summary: A station's frames stay invalid
          action: Open /readyz for the cause and its remedy.

      - alert: PmudFramesStopped
        expr: increase(pmud_frames_total[1m]) == 0
        labels: { severity: critical, condition: frames_stopped }
        annotations:
          summary: A stream sends no frames
          action: Read the log for the cause, and restart pmud.

      - alert: PmudAdcSilent
        expr: pmud_source_up == 0 unless on(job, instance, station) pmud_device_station_info
        for: 30s
        labels: { severity: critical, condition: no_samples }
        annotations:
          summary: No usable samples come from the ADC
          action: Open /readyz for the cause, then check the ADC's power and cable.

      - alert: PmudSamplesLost
        expr: >-
          increase(pmud_input_losses_total{cause!~"repeated|other_stream"}[5m]) > 0
          or increase(pmud_device_frames_missing_total[5m]) > 0 and pmud_device_up == 1
        labels: { severity: warning, condition: packets_lost }
        annotations:
          summary: Packets from an ADC or a device are lost or unusable
          action: For `overload`, give the daemon more CPU; otherwise check the link and the sender.

      - alert: PmudClockUnlocked
        expr: pmud_clock_locked == 0 and pmud_source_up == 1
        for: 1m
        labels: { severity: warning, condition: clock_unlocked }
        annotations:
          summary: The samples' time is not synchronised
          action: Check the GNSS antenna and the pulse; do not compare this station's angles meanwhile.

      - alert: PmudLatencyHigh
        expr: rate(pmud_frames_late_total[2m]) / rate(pmud_frames_total[2m]) > 0.01
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: Over 1 % of frames leave after the class's latency limit
          action: Run `pmud check` for the expected latency, then look at the host's load and the ADC's packet length.

      - alert: PmudNoPdc
        expr: pmud_clients == 0 and pmud_clients_expected == 1
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: No PDC is connected
          action: Check the PDC and the firewall; the log names any client that was refused.

      - alert: PmudClientDropped
        expr: increase(pmud_client_faults_total{cause="too_slow"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A PDC stopped reading and was dropped
          action: The log gives its address; check that PDC and its link, or raise `queue_s`.

      - alert: PmudFrequencyOutOfBand
        expr: >-
          pmud_frequency_min_hertz - pmud_nominal_frequency_hertz < -0.5
          or pmud_frequency_max_hertz - pmud_nominal_frequency_hertz > 0.5
        labels: { severity: warning }
        annotations:
          summary: The frequency was more than 0.5 Hz from nominal
          action: Compare with other stations; if all agree it is the grid, so tell the control room.

      - alert: PmudVoltageOutOfBand
        expr: >-
          pmud_voltage_min_volts{signal=~"A|B|C"} / ignoring(signal) group_left pmud_voltage_rated_volts < 0.9
          or pmud_voltage_max_volts{signal=~"A|B|C"} / ignoring(signal) group_left pmud_voltage_rated_volts > 1.1
        labels: { severity: warning }
        annotations:
          summary: A phase was more than 10 % from its rated voltage
          action: If other stations saw nothing, check the transformer's fuse; otherwise tell the control room.

      - alert: PmudClipping
        expr: increase(pmud_frames_invalid_total{cause="clipped"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The ADC clipped
          action: Lower the analogue gain, or widen the ADC's input range.

      - alert: PmudWrongRotation
        expr: pmud_wiring_fault == 1
        for: 1m
        labels: { severity: critical, condition: miswired }
        annotations:
          summary: Phases are swapped or inverted
          action: Look at the console's phasor diagram, then correct the wiring, `channels` or the channel's `gain`.

      - alert: PmudReloadRefused
        expr: pmud_config_reload_failed == 1
        labels: { severity: warning, condition: reload_refused }
        annotations:
          summary: The last reload was refused, so a restart would fail
          action: Run `pmud check` on the file, correct it, and reload.

      - alert: PmudOscillationWarning
        expr: max_over_time(pmud_oscillation_level[1m]) == 1
        labels: { severity: warning, condition: oscillation_warning }
        annotations:
          summary: The grid has a poorly damped oscillation
          action: The console names the mode. Compare with other stations, and run `pmud modes` on the archive.

      - alert: PmudOscillationAlarm
        expr: max_over_time(pmud_oscillation_level[1m]) == 2
        labels: { severity: critical, condition: oscillation_alarm }
        annotations:
          summary: The grid has an oscillation that is hardly damped, or grows
          action: The console names the mode. Tell the control room.
