"""Small files of our own, laid out as real portals and devices do, and in ways that are easy to misread."""

import pandas as pd
import pytest

from pp_lineid.files.reader.presets import preset_for, presets
from tests.files.exports import DAY, PHASE_V, found, notes, read, read_text

HALF_HOURS = ",".join(f"{minutes // 60 % 24}:{minutes % 60:02}" for minutes in range(30, 1441, 30))


# Each is the file, what it holds, and any arguments.
REAL = {
    "Shelly Pro 3EM": (
        "timestamp,a_total_act_energy,a_fund_act_energy,a_total_act_ret_energy,a_lag_react_energy,"
        "a_lead_react_energy,a_max_act_power,a_avg_voltage,n_avg_current\n"
        "1747137600,10,9,0,2,0,700,231,1\n1747137660,0,0,20,0,1,5,232,1\n",
        {
            "12:00Z pa": 0.6,
            "12:00Z qa": 0.12,
            "12:00Z va": 231,
            "12:01Z pa": -1.2,
            "12:01Z qa": -0.06,
            "12:01Z va": 232,
        },
    ),
    "Shelly EM": (
        "Date/time UTC,Active energy Wh (1),Returned energy Wh (1),Min V,Max V\n"
        "2025-05-13 12:00,50.0,0.00,229.0,233.5\n2025-05-13 12:10,0.00,100.0,230.0,234.5\n",
        {"12:00Z p": 0.3, "12:10Z p": -0.6},
    ),
    "Fluke Power Log": (
        "Date\tTime\tVrms ph-n AN Avg\tVrms ph-n NG Avg\tActive Power AN Avg\tActive Power AN Max\n"
        "05/13/2025\t12:00:00 PM\t231.5\t0.9\t1500\t1900\n",
        {"12:00 va": 231.5, "12:00 pa": 1.5},
    ),
    "Fluke Energy Analyze": (
        "Start(Romance Standard Time);Stop(Romance Standard Time);Vrms_AN_avg;PowerP_Total_avg;"
        "PowerS_Total_avg;PowerQfund_Total_avg\n"
        "2025-05-13 12:00:00,000;2025-05-13 12:10:00,000;231,5;400;500;300\n",
        {"12:00 v": 231.5, "12:00 p": 0.4, "12:00 q": 0.3},
    ),
    "Home Assistant": (
        "entity_id,state,last_changed\nsensor.farm_voltage,231,2025-05-13T12:00:00.000Z\n"
        "sensor.farm_voltage,unavailable,2025-05-13T12:01:00.000Z\n"
        "sensor.flats_power,450,2025-05-13T12:00:00.000Z\n"
        "sensor.flats_power_factor,80,2025-05-13T12:00:00.000Z\n"
        "sensor.farm_temperature,21,2025-05-13T12:00:00.000Z\n",
        {"12:00Z v": 231, "12:00Z p@9": 0.45, "12:00Z q@9": 0.3375},
        {"columns": {"power": "P W"}},
    ),
    "DSMR-reader": (
        "id,timestamp,electricity_delivered_1,electricity_returned_1,electricity_currently_delivered,"
        "electricity_currently_returned,extra_device_delivered,phase_voltage_l1\n"
        "1,2025-05-13 12:00:00+00:00,900.000,80.000,0.5,0,77.1,231\n"
        "2,2025-05-13 12:01:00+00:00,900.008,80.000,0,0.3,77.1,232\n"
        "3,2025-05-13 12:02:00+00:00,900.008,80.005,0.1,0,77.2,233\n",
        {
            "12:00Z p": 0.5,
            "12:01Z p": -0.3,
            "12:02Z p": 0.1,
            "12:00Z v": 231,
            "12:01Z v": 232,
            "12:02Z v": 233,
        },
    ),
    "HomeWizard": (
        "time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W\n"
        "2025-05-13 12:00,1.0,2.0,0.5,0,900\n2025-05-13 12:15,1.25,2.0,0.5,0,1200\n"
        "2025-05-13 12:30,1.25,2.1,0.7,0,300\n",
        {"12:00 p": 1.0, "12:15 p": -0.4},
    ),
    "Enedis": (
        "Identifiant PRM;Date de début;Date de fin;Grandeur physique;Grandeur "
        "métier;Unité;Horodate;Valeur;Nature;Pas\n"
        + "".join(
            f"0123;2025-05-13 00:00:00;2025-05-14 00:00:00;PA;{way};W;2025-05-13 "
            f"{clock}:00;{watts};{nature};PT30M\n"
            for way, clock, watts, nature in [
                ("CONS", "12:00", 900, "R"),
                ("CONS", "12:30", 500, "E"),
                ("PROD", "12:00", 100, "R"),
                ("PROD", "12:30", 50, "R"),
            ]
        ),
        {"12:00 p": 0.8},
    ),
    "ESB Networks": (
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time\n"
        "100,7,0.4,Active Import Interval (kW),02-05-2025 12:30\n"
        "100,7,1.5,Active Export Interval (kW),02-05-2025 12:30\n",
        {"2025-05-02 12:30 p": -1.1},
    ),
    "Smart Meter Texas": (
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,ESTIMATED_ACTUAL,"
        "CONSUMPTION_SURPLUSGENERATION\n'100,05/13/2025,05/14/2025 07:18:06,23:30,23:45,0.3,E,Consumption\n"
        "'100,05/13/2025,05/14/2025 07:18:06,23:45,00:00,0.25,A,Consumption\n"
        "'100,05/13/2025,05/14/2025 07:18:06,23:30,23:45,0.1,A,Surplus Generation\n"
        "'100,05/13/2025,05/14/2025 07:18:06,23:45,00:00,0.05,A,Surplus Generation\n",
        {"23:45 p": 0.8},
    ),
    "Southern California Edison": (
        "Energy Usage Information\n\n"
        "Date,Energy Consumption time Period Start,Energy Consumption time Period End,Delivered,Received\n"
        '"05/13/2025 ","05/13/2025 12:00PM ","05/13/2025 12:15PM ","0.250","0.000"\n'
        '"05/13/2025 ","05/13/2025 12:15PM ","05/13/2025 12:30PM ","0.000","0.500"\n',
        {"12:00 p": 1.0, "12:15 p": -2.0},
    ),
    "Datadis and i-DE": (
        "CUPS;Fecha;Hora;Consumo_kWh;Metodo_obtencion;Energia_vertida_kWh\n"
        "ES01;13/05/2025;13;0,5;R;0,1\nES01;13/05/2025;14;0,7;E;0\nES01;13/05/2025;15;0,2;R;0,9\n",
        {"12:00 p": 0.4, "14:00 p": -0.7},
    ),
    "e-distribución": (
        "CUPS;Fecha;Hora;AE_kWh;AS_KWh;AE_AUTOCONS_kWh;REAL/ESTIMADO\n"
        "ES01;13/05/2025;13:00;0,5;0,1;0,3;R\nES01;13/05/2025;14:00;0,1;0,6;0,2;R\n",
        {"12:00 p": 0.4, "13:00 p": -0.5},
    ),
    "E-REDES": (
        "CPE;PT0002\nIntervalo:;15 min\n\nData;Hora;Consumo registado (kW);Estado\n"
        "2025/05/13;12:00;0,464;Real\n2025/05/13;12:15;0,5;Estimado\n",
        {"12:00 p": 0.464},
    ),
    "Fingrid Datahub": (
        "Mittauspisteen tunnus;Tuotteen tyyppi;Resoluutio;Yksikkötyyppi;Lukeman tyyppi;Alkuaika;Määrä;Laatu\n"
        "643;8716867000030;PT1H;kWh;BN01;2025-05-13T11:00:00Z;0,500000;OK\n"
        "643;8716867000030;PT15M;kWh;BN01;2025-05-13T12:00:00Z;0,500000;OK\n",
        {"11:00Z p": 0.5, "12:00Z p": 2.0},
    ),
    "Eloverblik": (
        "Målepunkt id;Fra dato;Til dato;Mængde;Måleenhed;Kvalitet;Type;\n"
        "571;2025-05-13 12.00;2025-05-13 13.00;0,440;KWH;Målt;Tidsserier;\n"
        "571;2025-05-13 13.00;2025-05-13 14.00;0,450;KWH;Estimeret;Tidsserier;\n",
        {"12:00 p": 0.44},
    ),
    "Netz NÖ": (
        "Messzeitpunkt;Verbrauch (kWh);Qualität;Restnetzbezug (kWh);Eigendeckung (kWh);Ideeller Anteil "
        "(kWh)\n13.05.2025 12:00;0,500000;L1;0,4;0,1;0,2\n13.05.2025 12:15;0,250000;L3;0,2;0,05;0,1\n",
        {"12:00 p": 2.0},
    ),
    "Ausgrid's solar homes": (
        f"Customer,Generator Capacity,Postcode,Consumption Category,date,{HALF_HOURS},Row Quality\n"
        + "".join(
            f"12,1.5,2076,{kind},13/05/2025,{first},{'0,' * 46}{last},\n"
            for kind, first, last in [("GC", 0.5, 0.25), ("CL", 1, 0), ("GG", 0.25, 0.5)]
        ),
        {f"{half // 2:02}:{half % 2 * 30:02} p": 0 for half in range(48)} | {"00:00 p": 2.5, "23:30 p": -0.5},
    ),
    "AGL": (
        "AccountNumber,NMI,DeviceNumber,DeviceType,RegisterCode,RateTypeDescription,StartDate,EndDate,"
        "ProfileReadValue,RegisterReadValue,QualityFlag\n"
        + "".join(
            f"70,3120,ED1,COMMS4D,555#{code},{rate},02/05/2025 12:{minute:02}:00 PM,"
            f"02/05/2025 12:{minute + 29}:59 PM,{kwh},0,{'S' if minute and code == 'E1' else 'A'}\n"
            for minute in (0, 30)
            for code, rate, kwh in [("E1", "General", 0.5), ("E2", "Controlled", 0.25), ("B1", "Solar", 1.5)]
        ),
        {"2025-05-02 12:00 p": -1.5},
    ),
    "Elhub": (
        "Fra;Til;Målenavn;Volum;Enhet;Kvalitet;Registreringstidspunkt\n"
        + "".join(
            f"{DAY}T{hour}:00:00+02:00;{DAY}T{hour + 1}:00:00+02:00;KWH 60 Produksjon;1,5;kWh;{quality};"
            "2025-05-14T03:00:00+02:00\n"
            for hour, quality in [(14, "Målt"), (15, "Beregnet")]
        ),
        {"12:00Z p": -1.5},
    ),
    "Tauron eLicznik": (
        f"Data; Wartość kWh;Rodzaj\n{DAY} 23:00;0,65;pobór\n{DAY} 24:00;0,50;pobór\n"
        f"{DAY} 23:00;0,15;oddanie\n{DAY} 24:00;1,50;oddanie\n",
        {"22:00 p": 0.5, "23:00 p": -1.0},
    ),
    "Tesla Powerwall": (
        "Date time,Home (kW),Solar (kW),Powerwall (kW),Grid (kW),Energy Remaining (%)\n"
        f"{DAY}T14:00:00+02:00,1.0,4.0,-1.0,-2.0,50\n",
        {"12:00Z p": -2.0},
    ),
    "Fluvius": (
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Metertype;Register;Volume;"
        "Eenheid;Validatiestatus;Omschrijving\n"
        + "".join(
            f'13-05-2025;12:00:00;13-05-2025;12:15:00;="5414";1SAG1;Digitale meter;{rest};\n'
            for rest in ("Afname Dag;0,250;kWh;Uitgelezen", "Injectie Dag;;kWh;Geen verbruik")
        ),
        {"12:00 p": 1.0},
    ),
    "San Diego Gas & Electric": (
        "Meter Number,0555\nInterval UOM,Minute(s)\nReading Start,5/13/2025 00:00\nTotal Usage,3.2\nUOM,kWh\n"
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net\n"
        '"0555","5/13/2025","12:00 PM","15","0.2500","","0.2500"\n'
        '"0555","5/13/2025","12:15 PM","15","0.1000","0.6000","-0.5000"\n',
        {"12:00 p": 1.0, "12:15 p": -2.0},
    ),
    "Linz Netz": (
        "Datum von;Datum bis;Energiemenge in kWh;Ersatzwert\n13.05.2025 12:00;13.05.2025 12:15;0,250;\n"
        "13.05.2025 12:15;13.05.2025 12:30;;0,3\n",
        {"12:00 p": 1.0},
    ),
    "AusNet": (
        f"Meter Type,Read Date and Time,Read Value (kWh)\nConsumption,{DAY} 12:00,0.5\n"
        f"Generation,{DAY} 12:00,0.1\nConsumption,{DAY} 12:30,0.2\nGeneration,{DAY} 12:30,0.7\n",
        {"12:00 p": 0.8, "12:30 p": -1.0},
    ),
    "CEEW": (
        "x_Timestamp,t_kWh,z_Avg Voltage (Volt),z_Avg Current (Amp),y_Freq (Hz),meter\n"
        f"{DAY} 12:00:00,0.05,240,4.3,50.0,Farm\n{DAY} 12:03:00,0.1,238,8.5,50.0,Farm\n",
        {"12:00 p": 1.0, "12:00 v": 240, "12:03 p": 2.0, "12:03 v": 238},
    ),
    "E3/DC": (
        "Zeitstempel;Ladezustand [%];Solarproduktion [W];Batterie Laden [W];Netzeinspeisung [W];"
        "Netzbezug [W];Hausverbrauch [W]\n13.05.2025 12:00:00;45;3000;500;2000;0;500\n",
        {"12:00 p": -2.0},
    ),
    "Kamstrup": (
        "Time,Active power+ (Q1+Q4) kW,Active power- (Q2+Q3) kW,Reactive power+ (Q1+Q2) kvar,"
        f"Reactive power- (Q3+Q4) kvar\n{DAY} 12:00,3,1,0,0.5\n",
        {"12:00 p": 2.0, "12:00 q": -0.5},
    ),
    "Octopus": (
        "Consumption (kwh), Estimated Cost Inc. Tax (p), Standing Charge Inc. Tax (p), Start, End\n"
        "0.25, 4.1, 0.78, 2025-05-13T13:00:00+01:00, 2025-05-13T13:30:00+01:00\n",
        {"12:00Z p": 0.5},
    ),
    "Low Carbon London": (
        "LCLid,stdorToU,DateTime,KWH/hh (per half hour) \nFarm,Std,2025-05-13 12:00:00.0000000, 0.25 \n"
        "Farm,Std,2025-05-13 12:30:00.0000000,Null\nFlats,Std,2025-05-13 12:00:00.0000000, 0.5 \n",
        {"12:00 p": 0.5, "12:00 p@9": 1.0},
    ),
    "UCI household": (
        "Date;Time;Global_active_power;Global_reactive_power;Voltage;Global_intensity;Sub_metering_1\n"
        "13/5/2025;12:00:00;4.216;0.418;234.84;18.4;1.0\n13/5/2025;12:01:00;?;?;?;?;?\n",
        {"12:00 p": 4.216, "12:00 q": 0.418, "12:00 v": 234.84},
        {
            "columns": {
                "Global_active_power": "P kW",
                "Global_reactive_power": "Q kvar",
                "Global_intensity": "amp",
            }
        },
    ),
    "a period in one cell": (
        "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality\n"
        '"2025-05-13 12:00:00 to 2025-05-13 13:00:00","0.6",""\n',
        {"12:00 p": 0.6},
    ),
}
TWO = {"12:00 p": 1.0, "12:15 p": 2.0}
NETTED = {"12:00 p": 2.0, "12:15 p": -3.0}


def rows(header, *lines):
    """A quarter hour for each line."""
    return f"Time,{header}\n" + "".join(f"{DAY} 12:{15 * at:02},{line}\n" for at, line in enumerate(lines))


KINDS = {
    "clock_with_zone": (
        f"Date,Time (UTC+05:30),P kW\n{DAY},17:30,1\n",
        {"12:00Z p": 1},
        {"timezone": "Europe/Rome"},
    ),
    "clock_under_unknown_header": (f"Dátum,Čas,P kW\n{DAY},12:00,1\n{DAY},12:15,2\n", TWO),
    "named_zone": (f"Time (Europe/Rome),P kW\n{DAY} 14:00,1\n", {"12:00Z p": 1}),
    "zone_column": (f"Time,Time zone,P kW\n{DAY} 14:00,+02:00,1\n", {"12:00Z p": 1}, {"timezone": "UTC"}),
    "zone_above": (f"Time zone: UTC-4\nTime,P kW\n{DAY} 08:00,1\n", {"12:00Z p": 1}),
    "hours_from_0": (f"Date,Hour,kWh\n{DAY},0,1\n{DAY},1,2\n", {"00:00 p": 1, "01:00 p": 2}),
    "hour_ending": (f"Date,Hour Ending,kWh\n{DAY},13,1\n", {"12:00 p": 1}),
    "half_hours": (f"Date,Period,kWh\n{DAY},1,1\n{DAY},48,2\n", {"00:00 p": 2, "23:30 p": 4}),
    "hour_and_minute": ("Year,Month,Day,Hour,Minute,P kW\n2025,5,13,12,0,1\n2025,5,13,12,15,2\n", TWO),
    "compact_date_and_clock": ("Date,Time,P kW\n20250513,1200,1\n20250513,1215,2\n", TWO),
    "hour_and_seconds": ("hour,t(sec),P kW\n0,1800,1\n1,0,2\n", {"1800 p": 1, "3600 p": 2}),
    "inclusive_end": (f"Date,Start,End,kWh\n{DAY},12:00,12:14,0.25\n{DAY},12:15,12:29,0.5\n", TWO),
    "inclusive_end_alone": (f"Date,End time,kWh\n{DAY},12:14,0.25\n{DAY},12:29,0.5\n", TWO),
    "range_of_clocks": (f"Date,Interval,kWh\n{DAY},12:00-12:15,0.25\n{DAY},12:15-12:30,0.5\n", TWO),
    "range_is_no_offset": (f"Time,kWh\n{DAY} 12:00-12:15,0.25\n{DAY} 12:15-12:30,0.5\n", TWO),
    "last_midnight": (
        f"Date,Time,P kW\n{DAY},23:45,1\n{DAY},00:00,2\n",
        {"23:45 p": 1, "2025-05-14 00:00 p": 2},
    ),
    "window_of_a_query": (
        f"_start,_stop,_time,kWh\n{DAY} 11:00,{DAY} 14:00,{DAY} 12:00,0.25\n"
        f"{DAY} 11:00,{DAY} 14:00,{DAY} 12:15,0.5\n",
        TWO,
    ),
    "minutes_in_a_header": (rows("U 10 min avg [V],U 10 min max [V]", "231,235"), {"12:00 v": 231}),
    "minimum_of_number_10": (rows("U 10 min,U 10 max,U avg", "225,235,231"), {"12:00 v": 231}),
    "spare_columns": (
        rows(
            "Umin,U,Umax,U H5,U fund,THD U (%),|P| (W),P (W),S (VA),U N,Peak power (W)",
            "1,231,3,4,230,2,900,-900,950,1,2000",
        ),
        {"12:00 v": 231, "12:00 p": -0.9},
    ),
    "between_phases": (rows("U12,U23,U31,P1 (kW)", "400,404,396,1"), {"12:00 v": PHASE_V, "12:00 pa": 1}),
    "between_beside_neutral": (rows("V A-B,V A-N,P A (kW)", "404,231,1"), {"12:00 va": 231, "12:00 pa": 1}),
    "letter_that_is_no_phase": (
        rows("Class A voltage,Tariff B kWh", "231,1", "232,2"),
        {"12:00 v": 231, "12:15 v": 232, "12:00 p": 4, "12:15 p": 8},
    ),
    "split_phase_service": (
        f"Time,Meter,Phase,kW\n{DAY} 12:00,Farm,S,1\n{DAY} 12:00,Flats,B,2\n",
        {"12:00 p": 1, "12:00 pb@9": 2},
    ),
    "r_s_t": (f"Time,Phase,kW\n{DAY} 12:00,R,1\n{DAY} 12:00,S,2\n", {"12:00 pa": 1, "12:00 pb": 2}),
    "absent_phases": (rows("U1,U2,U3,P kW", "231,0.3,0,1"), {"12:00 v": 231, "12:00 p": 1}),
    "single_phase_placed": (
        rows("U1,U2,U3,P kW", "231,0,0,1"),
        {"12:00 vc": 231, "12:00 pc": 1},
        {"meters": {"Farm": "bus 7 L3"}},
    ),
    "units_in_cells": (rows("Grid", "1000 W", "0.002 MW").replace("Grid", "Power"), TWO),
    "milliwatts": (rows("Power (mW)", "1000000", "2000000"), TWO),
    "tenths": (rows("Voltage (0.1 V),Power [10 W]", "2315,100"), {"12:00 v": 231.5, "12:00 p": 1}),
    "kwh_per_hour": (rows("Load (kWh/h)", "1", "2"), TWO),
    "current_power": (rows("Current power (Watt)", "1000", "2000"), TWO),
    "gas_beside": (
        f"Type,Time,Usage (kWh)\nElectric usage,{DAY} 12:00,0.25\nElectric usage,{DAY} 12:15,0.5\n"
        f"Natural gas usage,{DAY} 12:00,9\n",
        TWO,
    ),
    "meter_in_series": (
        f"Time,Sensor,Value\n{DAY} 12:00,flats_voltage,231\n{DAY} 12:00,farm_power_kw,1\n",
        {"12:00 v@9": 231, "12:00 p": 1},
    ),
    "two_faced_word": (rows("Bezug kW,Abgabe kW", "3,1", "0,3"), NETTED),
    "signs_for_words": (rows("Power + (kW),Power - (kW)", "3,1", "0,3"), NETTED),
    "behind_the_meter": (
        rows("Consumed kW,Produced kW,Imported from grid kW,Exported to grid kW", "9,7,3,1", "1,4,0,3"),
        NETTED,
    ),
    "sum_of_both_ways": (rows("Total kW,Import kW,Export kW", "4,3,1", "3,0,3"), NETTED),
    "direction_in_a_label": (
        f"Time,Flow,kW\n{DAY} 12:00,Import,3\n{DAY} 12:00,Export,1\n{DAY} 12:15,Import,0\n"
        f"{DAY} 12:15,Export,3\n",
        NETTED,
    ),
    "kind_of_customer": (rows("Kind,P kW", "Production,2", "Production,-3"), NETTED),
    "quadrants": (rows("QI kvar,QII kvar,QIII kvar,QIV kvar", "8,4,2,1"), {"12:00 q": 9}),
    "tariff_periods": (rows("P1 kW,P2 kW,P3 kW,P4 kW", "1,0,0,0", "0,0,0,2"), TWO),
    "full_obis": (
        rows(
            "1.0.32.24.0.255,1-0:32.7.124*255,1-0:1.6.0.255 kW,1-0:21.4.0.255 kW,1-0:22.4.0.255 "
            "kW,0-1:24.2.1 kWh",
            "231,2,9,3,1,7",
        ),
        {"12:00 va": 231, "12:00 pa": 2},
    ),
    "counter_beside_interval": (
        rows("Import kWh,Export kWh", "900.0,0.5", "901.0,0.25", "901.5,0.5"),
        {"12:00 p": 2, "12:15 p": 1},
    ),
    "multiplier": (
        rows("kW,Multiplier", "0.025,40", "0.05,40"),
        TWO,
        {"columns": {"Multiplier": "multiply"}},
    ),
    "short_rows": (rows("kW,Notes", "1", "2,checked", "3"), TWO | {"12:30 p": 3}),
    "short_last_row": (rows("kW,Notes", "1,checked", "2,checked", "3"), TWO | {"12:30 p": 3}),
    "last_row_cut_off": (rows("kW,Notes", "1,checked", "2,checked", "3").rstrip(), TWO),
    "preset_with_retyped_headers": (
        "CUPS;Fecha;Hora;Consumo kWh;Metodo Obtencion\nES01;13/05/2025;13;0,5;R\nES01;13/05/2025;14;0,7;E\n",
        {"12:00 p": 0.5},
    ),
    "short_rows_of_single_phases": (
        rows("P1 kW,P2 kW", "1", "2,4", "3", "5,6"),
        {"12:00 pa": 1, "12:15 pa": 2, "12:15 pb": 4, "12:30 pa": 3, "12:45 pa": 5, "12:45 pb": 6},
    ),
    "second_block": (
        rows("U (V)", "231", "232") + "\n" + rows("P kW,f Hz", "1,50", "2,50"),
        TWO | {"12:00 v": 231, "12:15 v": 232},
    ),
    "block_for_each_meter": (
        "Meter: Flats\n" + rows("kW", "5") + "Meter: Farm\n" + rows("kW", "1", "2"),
        TWO | {"12:00 p@9": 5},
    ),
    "wider_second_block_under_unknown_time": (
        ("Meter: Flats\n" + rows("kW", "5", "6") + "Meter: Farm\n" + rows("kW,Hz", "1,50", "2,50")).replace(
            "Time", "Aika"
        ),
        TWO | {"12:00 p@9": 5, "12:15 p@9": 6},
    ),
    "block_for_each_direction": (
        "Import\n" + rows("kW", "3", "0") + "Export\n" + rows("kW", "1", "3"),
        NETTED,
    ),
    "direction_in_the_time_header": (
        rows("kW", "3", "0").replace("Time", "Energy delivered time period")
        + "\n"
        + rows("kW", "1", "3").replace("Time", "Energy received time period"),
        NETTED,
    ),
    "export_as_a_title": ("Export\n" + rows("kW", "1", "2"), TWO),
    "blocks_of_minima_and_events": (
        rows("U", "231", "232")
        + "Minimum values\n"
        + rows("U", "1", "2")
        + f"Events\nTime,U\n{DAY} 12:07,180\n",
        {"12:00 v": 231, "12:15 v": 232},
    ),
    "one_direction_in_each_row": (rows("Art,kW", "Bezug,2", "Lieferung,3"), NETTED),
    "stream_suffixes": (rows("NMI,Suffix,kW", "Farm,B1,1"), {"12:00 p": -1}),
    "series_of_any_header": (
        rows("Topic,Value", "flats/voltage,231", "farm/power_kw,2"),
        {"12:00 v@9": 231, "12:15 p": 2},
    ),
    "obis_in_hex": (rows("0100010700FF kW,0100020700FF kW", "3,1", "0,3"), NETTED),
    "numbered_pairs": (rows("U1-2,U2-U3,U3-1", "400,404,396"), {"12:00 v": PHASE_V}),
    "lettered_pairs": (rows("Vrs,Vst,Vtr", "400,404,396"), {"12:00 v": PHASE_V}),
    "meter_on_two_phases": (rows("Phase,kW", "AB,1", "AB,2"), TWO),
    "glued_magnitude": (rows("Pabs kW,P kW", "2,2", "3,-3"), NETTED),
    "quarters": (f"Date,Quarter,kWh\n{DAY},1,1\n{DAY},96,2\n", {"00:00 p": 4, "23:45 p": 8}),
    "summary_above": (
        f"From,To,Total kWh\n{DAY} 12:00,{DAY} 12:30,0.75\n\n" + rows("kWh", "0.25", "0.5"),
        TWO,
    ),
    "unit_above": ("Unit;W\nKind;Production\n\n" + rows("Value", "1000").replace(",", ";"), {"12:00 p": -1}),
    "side_by_side": (
        f"Time,U (V),Time,P kW\n{DAY} 11:00,231,{DAY} 12:00,1\n,,{DAY} 12:15,2\n",
        TWO | {"11:00 v": 231},
    ),
    "ignore_one_header": (
        rows("P (kW),P' (kW),Flats P (kW)", "1,9,5"),
        {"12:00 p": 1, "12:00 p@9": 5},
        {"columns": {"P' (kW)": "ignore"}},
    ),
    "ignore_one_status": (
        rows("Power A (kW),Status", "1,M", "2,A"),
        {"12:00 pa": 1},
        {"columns": {"A": "ignore"}},
    ),
    "am_and_pm_apart": ("Date,Time,AM/PM,kW\n05/13/2025,1:00,PM,1\n", {"13:00 p": 1}),
    "dotted_clock": ("Date;Time;kW\n13.05.2025;12.00;1\n13.05.2025;12.15;2\n", TWO),
    "decimal_hours": ("Date;Time;kW\n13.05.2025;12.00;1\n13.05.2025;12.25;2\n", TWO),
    "spelt_hours": (f"Date,Hour,kWh\n{DAY},HE13,1\n", {"12:00 p": 1}),
    "two_clocks": (f"Date,Time,Time (UTC),kW\n{DAY},01:00,23:00,1\n", {"01:00 p": 1}),
    "hours_as_columns": (
        f"Date,{','.join(f'kWh {hour}' for hour in range(1, 25))}\n{DAY},{'0,' * 23}2\n",
        {f"{hour:02}:00 p": 0 for hour in range(23)} | {"23:00 p": 2},
    ),
    "sum_of_phases": (rows("P L1-L3 (kW),Q L1..L3 (kvar)", "1,2"), {"12:00 p": 1, "12:00 q": 2}),
    "r_y_b": (
        rows("Voltage R,Voltage Y,Voltage B", "231,232,233"),
        {"12:00 va": 231, "12:00 vb": 232, "12:00 vc": 233},
    ),
    "active_and_reactive": (rows("Power A (kW),Power R (kvar)", "1,2"), {"12:00 p": 1, "12:00 q": 2}),
    "unknown_beside_known": (rows("U L1 [V],U L1 ylin [V]", "231,235"), {"12:00 va": 231}),
    "quadrants_by_kind": (rows("Ri+ kvar,Rc+ kvar,Ri- kvar,Rc- kvar", "8,4,2,1"), {"12:00 q": 9}),
    "two_quadrants": (rows("Q1 kvar,Q3 kvar", "8,2"), {"12:00 q": 6}),
    "active_quadrants": (
        rows(",".join(f"Active Q{number} kW" for number in ("I", "II", "III", "IV")), "8,4,2,1"),
        {"12:00 p": 3},
    ),
    "net_of_quadrants": (rows("Power (QI+QIV-QII-QIII) kW", "2", "-3"), NETTED),
    "glued_units": (
        rows("impwh,expwh,q1varh,q4varh", "500,0,100,50", "0,750,0,0"),
        NETTED | {"12:00 q": 0.2, "12:15 q": 0},
    ),
    "unit_in_two_words": (rows("Usage K Wh", "0.25", "0.5"), TWO),
    "remarks_beside_registers": (rows("Direction,kW,Remarks", "import,1,checked", "import,2,"), TWO),
    "wide_digits": (f"Date,Hour Ending,kWh\n{DAY},\uff11\uff13,1\n", {"12:00 p": 1}),
    "signs_in_a_column": (rows("P kW,Sign", "2,+", "3,-"), NETTED),
    "numbered_label": (rows("Series,kW", "Export 15,1"), {"12:00 p": -1}),
    "currents_that_are_not_needed": (rows("Current,Reactive current (A),kW", "4,1,1", "8,1,2"), TWO),
    "estimates_marked_yes": (
        rows("kW,Estimated", "1,No", "2,Yes"),
        {"12:00 p": 1},
        {"columns": {"Yes": "ignore"}},
    ),
    "signs_in_a_label": (f"Time,Direction,kW\n{DAY} 12:00,+,3\n{DAY} 12:00,-,1\n", {"12:00 p": 2}),
    "placeholders": (rows("U,P (W)", "231,-9999", "65535,2000"), {"12:00 v": 231, "12:15 p": 2}),
    "units_by_row": (
        f"Time,Register,Value\n{DAY} 12:00,U,231 V\n{DAY} 12:00,P,1 kW\n{DAY} 12:15,P,2000 W\n",
        TWO | {"12:00 v": 231},
    ),
    "block_with_unknown_header": (rows("U", "231") + f"\nAika,Taajuus\n{DAY} 12:37,229\n", {"12:00 v": 231}),
    "long_number_is_no_index": (rows("PRM,kW", "00000000000009,1"), {"12:00 p": 1}),
    "own_unit_wins": (rows("kW power", "1", "2"), TWO, {"columns": {"power": "P W"}}),
}


@pytest.mark.parametrize("name", [*REAL, *KINDS])
def test_a_layout_is_read_right(tmp_path, name):
    text, expected, *options = (REAL | KINDS)[name]
    table = read_text(tmp_path, text, **(options[0] if options else {}))
    assert found(table) == pytest.approx(expected)
    assert (f"an export of {name}" in notes(table)) == (name in {preset.name for preset in presets()})


def test_each_preset_is_tested_and_is_told_from_the_others():
    for preset in presets():
        assert preset.name in REAL and preset_for(preset.headers) is preset


def test_a_second_block_in_a_workbook(tmp_path):
    times = pd.date_range(f"{DAY} 12:00", periods=2, freq="15min")
    with pd.ExcelWriter(tmp_path / "Farm.xlsx") as workbook:
        pd.DataFrame({"Time": times, "P kW": [1, 2]}).to_excel(workbook, index=False)
        pd.DataFrame({"Time": times, "f Hz": 50.0}).to_excel(workbook, index=False, startrow=4)
    assert found(read(tmp_path / "Farm.xlsx")) == pytest.approx(TWO)


@pytest.mark.parametrize(("date", "n_hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
def test_numbered_hours_when_clocks_change(tmp_path, date, n_hours):
    lines = [f"{date},{hour},{hour % 7}" for hour in range(1, n_hours + 1)]
    text = "\n".join(["Date,Hour,kWh", *lines, *(f"{DAY},{hour},{hour % 5}" for hour in range(1, 25))])
    table = read_text(tmp_path, text, timezone="Europe/Madrid").set_index("time")
    hours = pd.date_range(date, periods=n_hours, freq="h", tz="Europe/Madrid")
    assert (1e3 * table.value[hours]).tolist() == pytest.approx([hour % 7 for hour in range(1, n_hours + 1)])
    unzoned = read_text(tmp_path, text)
    assert len(unzoned) == 24 and "clocks change" in notes(unzoned)


def test_what_a_file_says_of_its_windows_is_passed_on(tmp_path):
    def windows(text, **options):
        table = read_text(tmp_path, text, **options).reindex(
            columns=["measurement_type", "window_s", "stamp"]
        )
        return {kind: (seconds, stamp) for kind, seconds, stamp in table.fillna(-1).to_numpy()}

    stated = rows("U avg 10 min,kWh", "231,1", "232,2").replace("Time", "End time")
    assert windows(stated) == {"v": (600, "end"), "p": (900, "start")}
    assert windows(stated, resample="30min") == {"v": (1800, "start"), "p": (1800, "start")}
    assert windows(rows("32.7.0,1.29.0 kWh", "231,1", "232,2")) == {"v": (0, -1), "p": (900, -1)}
    assert windows(REAL["Enedis"][0]) == {"p": (1800, "end")}
    assert windows(f"Time,kWh\n{DAY} 23:00,1\n{DAY} 24:00,2\n", keep_detail=True) == {"p": (3600, "end")}
    unstated = rows("U,kWh", "231,1", "232,2")
    assert windows(unstated) == {"v": (-1, -1), "p": (-1, -1)}
    assert windows(unstated, keep_detail=True) == {"v": (-1, -1), "p": (900, -1)}


def test_keep_detail_keeps_phases_meters_and_stamps(tmp_path):
    def detail(text, **options):
        return read_text(tmp_path, text, keep_detail=True, **options)

    assert found(detail(rows("U1,U2,P kW", "231,233,1"))) == pytest.approx(
        {"12:00 va": 231, "12:00 vb": 233, "12:00 p": 1}
    )
    assert found(detail(rows("U12,U31", "400,404"))) == pytest.approx(
        {"12:00 vab": PHASE_V, "12:00 vca": 1.01 * PHASE_V}
    )
    assert found(detail(rows("U1,U2,P kW", "231,0,1"))) == pytest.approx({"12:00 v?": 231, "12:00 p?": 1})
    assert found(detail(rows("P kW", "1"), meters={"Farm": "bus 7 single-phase"})) == pytest.approx(
        {"12:00 p?": 1}
    )
    two = detail(f"Time,Meter,U,P kW\n{DAY} 12:00,X,400,1\n{DAY} 12:00,Y,404,2\n", meters={"X": 7, "Y": 7})
    assert two[["meter", "value"]].to_numpy().tolist() == [[None, 0.003], ["X", 1.0], ["Y", 1.01]]
    late = "Time,Meter,U\n" + "".join(
        f"{DAY} 1{hour}:00,Farm,400\n{DAY} 1{hour}:04,Flats,400\n" for hour in range(4)
    )
    assert detail(late).time.nunique() == 8 and read_text(tmp_path, late).time.nunique() == 4
