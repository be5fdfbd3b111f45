import { applyDecorators } from '@nestjs/common';
import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Type } from 'class-transformer';
import { ArrayMaxSize, IsArray, IsObject, ValidateNested } from 'class-validator';

import { BACKUP_SOURCES, type BackupFrom } from '#catalog/membership';
import { TASKS, type Task } from '#workflows/workflows';

import {
  Choice,
  Duration,
  Flag,
  Labels,
  Limit,
  Name,
  Nested,
  Satisfies,
  Text,
  withFields,
} from '../http/fields.js';
import { PageOf } from '../http/paging.js';
import { Optional } from '../http/validation.js';
import { KeepLimitsDto } from '../workflows/request.dto.js';
import { CRON_RULE, isCron, isTimeZone } from './cron.js';

function Cron(): PropertyDecorator {
  return applyDecorators(
    ApiPropertyOptional({ type: String, example: '0 2 * * *' }),
    Optional(),
    Satisfies(isCron, CRON_RULE),
  );
}

export function TimeZone(): PropertyDecorator {
  return applyDecorators(
    ApiPropertyOptional({ type: String, default: 'UTC', example: 'Europe/Berlin' }),
    Optional(),
    Satisfies(isTimeZone, 'a time zone, such as Europe/Berlin'),
  );
}

function Revision(): PropertyDecorator {
  return Text(
    'The revision that you have read, from `GET /v1/policies/{name}/preview`, or `none` for a new policy. If the stored one is another, the answer is 409.',
  );
}

export class SchedulesDto extends withFields<Partial<Record<Task, string>>>(
  TASKS.map((task) => [task, Cron()]),
) {}

export class PolicySpecDto {
  @Name('The one cluster that it is for. Give this or `selector`.')
  cluster?: string;

  @Labels('The labels of the clusters that it is for; `{}` for all.')
  selector?: Record<string, string>;

  @TimeZone()
  timezone?: string;

  @Nested(SchedulesDto)
  schedules?: SchedulesDto;

  @Duration("The clusters' starts are spread over this long; 5m by default.")
  spread?: string;

  @Nested(KeepLimitsDto, 'Applied after each backup and combine, and by the schedule `retention`.')
  retention?: KeepLimitsDto;

  @Duration('How old the newest recoverable point may be.')
  rpo?: string;

  @Duration(
    'How old the last validated backup may be. By default the schedules say, or else it is 26h.',
  )
  maxAge?: string;

  @Flag(
    'Something else, such as cron, starts the backups, so the lack of a schedule is no reason of ill health.',
  )
  backupsElsewhere?: boolean;

  @Name("The agent that runs the drills, if not the cluster's own.")
  drillAgent?: string;

  @Choice(BACKUP_SOURCES, 'Where a FULL or an INCR reads its files; the primary by default.')
  backupFrom?: BackupFrom;
}

export class PolicyDto extends PolicySpecDto {
  @Name('', { required: true })
  name!: string;
}

export class PolicyChangeDto extends PolicyDto {
  @Revision()
  revision?: string;
}

export class RevisionQuery {
  @Revision()
  revision?: string;
}

export class SavedPolicyDto extends PolicyDto {
  @ApiPropertyOptional({ type: [String], description: 'What may not be as it was meant.' })
  warnings?: string[];
}

export class PolicyPageDto extends PageOf(PolicyDto) {}

export class LimitsDto {
  @Limit('How many backups, validations, combines and drills may run at once in the whole fleet.')
  fleet?: number;

  @Limit('How many may on one host.')
  perHost?: number;
}

export class FleetSettingsDto {
  @ApiPropertyOptional({ type: [PolicyChangeDto] })
  @Optional()
  @ValidateNested({ each: true })
  @IsObject({ each: true })
  @ArrayMaxSize(2000)
  @IsArray()
  @Type(() => PolicyChangeDto)
  policies?: PolicyChangeDto[];

  @Nested(LimitsDto)
  limits?: LimitsDto;

  @Nested(LimitsDto, 'The limits as you have read them. If they are others now, the answer is 409.')
  limitsBefore?: LimitsDto;

  @Flag('Remove the policies that are not given.')
  prune?: boolean;

  @Flag('Only say what would change.')
  dryRun?: boolean;
}

export class AppliedDto {
  @ApiProperty({ type: [String] })
  created!: string[];

  @ApiProperty({ type: [String] })
  changed!: string[];

  @ApiProperty({ type: [String] })
  unchanged!: string[];

  @ApiProperty({ type: [String] })
  removed!: string[];

  @ApiProperty()
  limits!: LimitsDto;

  @ApiPropertyOptional({
    type: [String],
    description: "What may not be as it was meant, each after its policy's name.",
  })
  warnings?: string[];
}
