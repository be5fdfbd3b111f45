import { Controller, Get, Module, Query, Res } from '@nestjs/common';
import {
  ApiExtraModels,
  ApiOkResponse,
  ApiOperation,
  ApiTags,
  getSchemaPath,
} from '@nestjs/swagger';
import type { Response } from 'express';

import { formatSelector, parseSelector, type Selector } from '#common/selector';

import { Caller, type Principal } from '../auth/caller.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { PoliciesModule } from '../policies/policies.module.js';
import { reportAsCsv } from './report-csv.js';
import { reportAsHtml } from './report-html.js';
import { ReportDto, ReportQuery } from './report.dto.js';
import { ReportService } from './report.service.js';
import { RpoRecorder } from './rpo-recorder.js';
import { ChronicleTrimmer } from './trimmer.js';

@ApiTags('reports')
@Controller('v1/report')
class ReportController {
  constructor(private readonly reports: ReportService) {}

  @Get()
  @ApiOperation({ summary: "Report a period's backups, drills, restores and missed RPOs" })
  @ApiExtraModels(ReportDto)
  @ApiOkResponse({
    content: {
      'application/json': { schema: { $ref: getSchemaPath(ReportDto) } },
      'text/csv': { schema: { type: 'string' } },
      'text/html': { schema: { type: 'string' } },
    },
  })
  async report(
    @Query() query: ReportQuery,
    @Caller() caller: Principal,
    @Res({ passthrough: true }) response: Response,
  ): Promise<ReportDto | string> {
    const { format = 'json', timezone = 'UTC' } = query;
    const report = await this.reports.report(query, caller.selector);
    if (format === 'json') return report;

    response.attachment(`pgmuster-report.${format}`);
    return format === 'csv'
      ? reportAsCsv(report)
      : reportAsHtml(report, subjectOf(query, caller.selector), timezone);
  }
}

/** A report that a token's selector has narrowed must not pass for one on the whole fleet. */
function subjectOf({ cluster, selector }: ReportQuery, scope: Selector): string {
  if (cluster !== undefined) return `the cluster ${cluster}`;
  const labels = formatSelector({ ...scope, ...(selector && parseSelector(selector)) });
  return labels ? `the clusters with ${labels}` : 'the whole fleet';
}

@Module({
  imports: [ClustersModule, PoliciesModule],
  controllers: [ReportController],
  providers: [ReportService, RpoRecorder, ChronicleTrimmer],
})
export class ChronicleModule {}
